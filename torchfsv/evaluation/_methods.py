"""The argument `method`, for functions that fit on the user's behalf."""

from dataclasses import fields, replace
from typing import Any

from torchfsv.engines import Method
from torchfsv.fitting import choose_engine
from torchfsv.inference import Engine


def repeatable_engine(method: object, model: object) -> Engine[Any]:
    """Return the engine that `method` means, if many fits can share its settings."""
    engine = choose_engine(method, model)
    if engine.settings.checkpoint is not None:
        name = type(engine.settings).__name__
        raise ValueError(f"several fits cannot share {name}(checkpoint=...). Leave it out")
    return engine


def with_option(settings: Method, name: str, value: Any) -> Method:
    """Return the settings with one option changed, or as they are if they have no such option."""
    if any(entry.name == name for entry in fields(settings)):
        return replace(settings, **{name: value})
    return settings
