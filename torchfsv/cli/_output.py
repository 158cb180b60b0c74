"""The lines that the command writes to standard error. Nothing heavy is imported."""

import re
import shlex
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
    "calendar",
    "date_column",
    "asset_column",
    "header",
    "missing",
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
# As in method='vb', factors=2, asset_column=['a', 'b'], header=False or covariates=...
_KEYWORD_ARGUMENT = re.compile(
    rf"\b(?P<name>{'|'.join(_ARGUMENTS)})="
    rf"(?P<value>{_QUOTED}|\[(?:(?:{_QUOTED})(?:, )?)+\]|\d+|(?<=header=)False|\.\.\.)"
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
    """Spell a keyword argument as an option that can be pasted into a shell."""
    flag = option_flag(match["name"])
    value = match["value"]
    if value == "...":
        return flag
    if value == "False":
        return f"{flag} none"
    text = ",".join(quoted[1:-1] for quoted in re.findall(_QUOTED, value)) or value
    # A lone mark would be lost in a sentence without its quotes.
    word = shlex.quote(text) if text not in ".," else value
    return f"{flag}={word}" if text.startswith("-") else f"{flag} {word}"
