"""The lines that the command writes to standard error. Nothing heavy is imported."""

import re
import sys

# The library's arguments that its messages name, and that the command has as options.
_ARGUMENTS = (
    "values",
    "column",
    "assets",
    "decimal",
    "encoding",
    "sheet",
    "method",
    "covariates",
    "observed_factors",
    "factors",
    "new_assets",
    "scale",
)
# As in method='vb', decimal=',', factors=2 or covariates=...
_KEYWORD_ARGUMENT = re.compile(
    rf"\b(?P<name>{'|'.join(_ARGUMENTS)})=(?:'(?P<word>\w+)'|(?P<literal>'.'|\d+)|\.\.\.)"
)


def option_flag(name: str) -> str:
    """Return an argument's name as it is typed: `max_panic` gives `--max-panic`."""
    return "--" + name.replace("_", "-")


def one_line(message: object) -> str:
    """Return a message on one line, with Python's arguments spelled as the command's options."""
    text = " ".join(str(message).split())
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--monthfirst")
    return _KEYWORD_ARGUMENT.sub(_as_option, text)


def tell(text: str) -> None:
    """Print to standard error, which leaves standard output to the tables."""
    print(text, file=sys.stderr)


def _as_option(match: re.Match[str]) -> str:
    flag = option_flag(match["name"])
    value = match["word"] or match["literal"]
    return f"{flag} {value}" if value else flag
