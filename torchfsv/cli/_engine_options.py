"""The options that choose an engine: how each is declared, and the settings that they build.

The help imports this module, so torch is reached only inside the functions that build.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchfsv.cli._options import SWITCH, given_options

ENGINE_SETTINGS = (
    "family",
    "steps",
    "refine",
    "draws",
    "warmup",
    "chains",
    "thin",
    "states",
    "particles",
    "filters",
)
"""Fields of `VB`, `MCMC` or `PMMH`. Each is an option that goes with the engines that have it."""


def add_engine_options(parser: ArgumentParser) -> None:
    """Declare `--method`, the `ENGINE_SETTINGS`, and the options that every engine takes."""
    add = parser.add_argument_group("the engine").add_argument
    add(
        "--method",
        choices=("vb", "mcmc", "pmmh", "sequential"),
        help="default: vb, or what the model needs",
    )
    add("--family", choices=("sites", "q1", "q2", "q3", "mean-field"), help="of VB")
    add("--refine", **SWITCH, help="end VB with short exact chains")
    add("--states", help="MCMC's state sampler, such as pgas-eis")
    add("--steps", type=int, help="of VB (default: until it converges), or of learning")
    add("--draws", type=int, help="how many to keep, of each chain")
    add("--warmup", type=int, help="of MCMC or PMMH")
    add("--chains", type=int, help="of MCMC or PMMH")
    add("--thin", type=int, help="of MCMC or PMMH")
    add("--particles", type=int, help="of PMMH or a particle state sampler")
    add("--filters", type=int, help="how many PMMH averages")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume from it")
    add("--log-dir", type=Path, metavar="DIR", help="for TensorBoard")


def method_of(arguments: Namespace, model: Any, checkpoint: Path | None = None) -> Any:
    """Return the settings, such as a `VB`, that the options describe for this model."""
    from torchfsv.fitting import choose_engine

    method = arguments.method or _default_method(model)
    settings_type = choose_engine(method, model).settings_type
    allowed = [field.name for field in fields(settings_type)]
    given = given_options(arguments, ENGINE_SETTINGS, allowed=allowed, choice=f"--method {method}")
    if checkpoint is not None:
        if "checkpoint" not in allowed:
            raise ValueError("--checkpoint does not go with a fit of --model dynamic")
        given["checkpoint"] = checkpoint
    return settings_type(**given)


def _default_method(model: Any) -> str:
    """Return the value of `--method` for a user who gives none."""
    from torchfsv.models import SpikeSlab, is_model
    from torchfsv.posterior import kind_of

    if not is_model(model):  # a baseline, which never runs the engine
        return "vb"
    if any(isinstance(module, SpikeSlab) for module in model.modules()):
        return "mcmc"
    kind = kind_of(model)
    # Messages call the engine by its alias, as the library's own do: "mcmc" for a panic model.
    aliases = {engine: alias for alias, engine in kind.engine_aliases.items()}
    return aliases.get(kind.default_engine, kind.default_engine)
