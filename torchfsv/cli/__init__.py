"""The `torchfsv` command.

Each subcommand is the function `run` of the module with its name, such as `_fit`. That module is
imported only when it is chosen, so the help needs neither torch nor pandas.
"""

from torchfsv.cli._main import main

__all__ = ["main"]
