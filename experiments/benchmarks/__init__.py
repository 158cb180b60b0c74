"""Speed and accuracy against other software. docs/performance.md has the commands and results."""
