"""Every engine, by the name that `fit(method=...)` and stored fits use."""

from typing import Any

from torchfsv.dynamic import Sequential, SequentialEngine
from torchfsv.inference import Engine
from torchfsv.mcmc import MCMC, MCMCEngine
from torchfsv.pmmh import PMMH, PMMHEngine
from torchfsv.variational import VB, VariationalEngine

Method = VB | MCMC | PMMH | Sequential
"""The settings of any engine."""

ENGINES: dict[str, type[Engine[Any]]] = {
    engine.name: engine for engine in (VariationalEngine, MCMCEngine, PMMHEngine, SequentialEngine)
}


def engine_of(method: object) -> Engine[Any]:
    """Return the engine with these settings, or with its defaults if `method` is its name."""
    for engine in ENGINES.values():
        if isinstance(method, engine.settings_type):
            return engine(method)
        if isinstance(method, str) and method == engine.name:
            return engine(engine.settings_type())
    raise ValueError(
        "method must be 'vb', 'mcmc', 'pmmh' or 'sequential', or a VB(...), an MCMC(...), a "
        f"PMMH(...) or a Sequential(...), not {method!r}"
    )
