"""What the groups of options share: lists as values, and refusing an option with no effect."""

from argparse import Namespace
from collections.abc import Collection, Iterable
from typing import Any

from torchfsv.cli._output import option_flag

SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
"""Declares an option with no value. Left out, it is `None`, like any other that is not given."""
UNSCALED = 1.0
"""The default of `--scale`. A 1 that the user types is equal to it, but is another object."""


# argparse quotes the names of these functions when it refuses a value.
def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    return [float(entry) for entry in names(text)]


def whole_numbers(text: str) -> list[int]:
    return [int(entry) for entry in names(text)]


def codes(text: str) -> list[str]:
    return [*names(text), text] if "," in text else [text]  # one code may hold a comma


def header(text: str) -> bool | int | list[str]:
    if text.lower() in ("none", "false", "no"):
        return False
    return int(text) if text.isdigit() else names(text)


def given_scale(arguments: Namespace) -> float | None:
    """Return `--scale` if the user gave it."""
    return None if arguments.scale is UNSCALED else arguments.scale


def given_options(
    arguments: Namespace, options: Iterable[str], *, allowed: Collection[str], choice: str
) -> dict[str, Any]:
    """Return the values of those `options` that the user gave, by name.

    One that is not `allowed` would have no effect, so it is a mistake. The error says that it does
    not go with `choice`, such as "--method vb".
    """
    given = {}
    for name in options:
        value = getattr(arguments, name)
        if value is None:
            continue
        if name not in allowed:
            raise ValueError(f"{option_flag(name)} does not go with {choice}")
        given[name] = value
    return given


def refuse_options(arguments: Namespace, options: Iterable[str], *, choice: str) -> None:
    """Raise a `ValueError` if the user gave any of the `options`, which `choice` rules out."""
    given_options(arguments, options, allowed=(), choice=choice)
