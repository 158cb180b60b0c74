"""Names that go when every layer reads the model's groups."""

import pandas as pd
from torch import Tensor

from torchfsv.distributions import NormalErrors, Process, SkewTErrors, StudentErrors

PREFIXES = ("", "factor_", "common_")
LABELS = dict(zip(PREFIXES, ("assets", "factors", "common"), strict=True))


def names_of(name: str, labels: dict[str, pd.Index]) -> pd.Index:
    if name == "stay" or name.endswith("_inclusion"):
        return pd.Index(["all"])
    by_factor = name == "premium" or name.startswith("panic_")
    return labels["factors" if by_factor else LABELS[split_name(name)[0]]]


def split_name(name: str) -> tuple[str, str]:
    prefix = next(prefix for prefix in reversed(PREFIXES) if name.startswith(prefix))
    return prefix, name.removeprefix(prefix)


def process_of(parameters: dict[str, Tensor], prefix: str) -> Process:
    mu, phi, sigma = (parameters[prefix + name] for name in ("mu", "phi", "sigma"))
    nu, rho, skew = (parameters.get(prefix + name) for name in ("nu", "rho", "skew"))
    if nu is None:
        return Process(mu, phi, sigma, NormalErrors(), rho)
    errors = StudentErrors(nu) if skew is None else SkewTErrors(nu, skew)
    return Process(mu, phi, sigma, errors, rho)
