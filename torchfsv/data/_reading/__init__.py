"""From files as people have them to a table of returns. docs/input.md states the rules."""
