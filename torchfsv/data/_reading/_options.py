"""What the user may say about the files."""

from collections.abc import Sequence
from typing import NamedTuple

from torchfsv._utils import as_list, flag, one_of


class ReadOptions(NamedTuple):
    """The options of `read_returns`, which documents them. `None` leaves one to be detected."""

    values: str | None = None
    column: str | None = None
    assets: Sequence[str] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def checked_options(options: ReadOptions) -> ReadOptions:
    """Validate the options, and return them with `assets` as a list without repeats."""
    if options.values is not None:
        one_of("values", options.values, ("prices", "returns"))
    if options.decimal is not None:
        one_of("decimal", options.decimal, (".", ","))
    if options.dayfirst is not None:
        flag("dayfirst", options.dayfirst)
    if options.assets is None:
        return options
    assets = as_list("assets", options.assets)
    return options._replace(assets=list(dict.fromkeys(assets)))
