"""Speed and accuracy against other software. docs/performance.md has the method and the results."""
