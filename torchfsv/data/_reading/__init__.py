"""From files as people have them to a table of returns. docs/files.md states the rules."""
