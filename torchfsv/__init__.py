"""Factor stochastic volatility in PyTorch, on compiled kernels."""

from typing import TYPE_CHECKING

from torchfsv._utils import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    DegeneracyWarning,
    FallbackWarning,
    ForecastWarning,
    FormatError,
    FSVWarning,
    IdentificationWarning,
    MisfitWarning,
    MixingWarning,
    TooLargeError,
    lazy_attributes,
)

__version__ = "0.1.0"

__all__ = [
    "AR",
    "CKL",
    "EWMA",
    "MCMC",
    "PMMH",
    "SV",
    "VB",
    "Backtest",
    "ConditionalDraw",
    "ConditionalGaussian",
    "Constant",
    "ConvergenceWarning",
    "CopulaDraw",
    "CovarianceLoss",
    "DataError",
    "DataWarning",
    "DegeneracyWarning",
    "DynamicFSV",
    "Estimate",
    "FSVWarning",
    "FactorForm",
    "FactorSV",
    "FactorScales",
    "FactorSelection",
    "FallbackWarning",
    "Filtered",
    "Forecast",
    "ForecastWarning",
    "FormatError",
    "GaussianSites",
    "IdentificationWarning",
    "LedoitWolf",
    "Loadings",
    "MarginalLikelihood",
    "MisfitWarning",
    "MixingWarning",
    "Moments",
    "NormalGamma",
    "PanicFSV",
    "PanicProbability",
    "Posterior",
    "Regression",
    "Sequential",
    "Simulation",
    "SkewT",
    "SpikeSlab",
    "StructuredFamily",
    "TooLargeError",
    "YeoJohnsonCopula",
    "backtest",
    "compare",
    "coverage_tests",
    "find_restriction",
    "fit",
    "ledermann_bound",
    "load",
    "log_returns",
    "marginal_likelihood",
    "ops",
    "order_assets",
    "particle_filter",
    "plot",
    "pyro_model",
    "read_returns",
    "select_factors",
]

if TYPE_CHECKING:
    from torchfsv import ops, plot
    from torchfsv.data import log_returns, read_returns
    from torchfsv.distributions import SkewT
    from torchfsv.dynamic import Sequential
    from torchfsv.evaluation import (
        FactorSelection,
        MarginalLikelihood,
        backtest,
        marginal_likelihood,
        select_factors,
    )
    from torchfsv.filtering import Estimate, Filtered, particle_filter
    from torchfsv.fitting import fit
    from torchfsv.inference import find_restriction, order_assets
    from torchfsv.integrations import CovarianceLoss, pyro_model
    from torchfsv.mcmc import MCMC
    from torchfsv.models import (
        AR,
        SV,
        Constant,
        DynamicFSV,
        FactorScales,
        FactorSV,
        Loadings,
        NormalGamma,
        PanicFSV,
        Regression,
        Simulation,
        SpikeSlab,
        ledermann_bound,
    )
    from torchfsv.pmmh import PMMH
    from torchfsv.posterior import Forecast, Moments, PanicProbability, Posterior, load
    from torchfsv.risk import FactorForm
    from torchfsv.scoring import CKL, EWMA, Backtest, LedoitWolf, compare, coverage_tests
    from torchfsv.variational import (
        VB,
        ConditionalDraw,
        ConditionalGaussian,
        CopulaDraw,
        GaussianSites,
        StructuredFamily,
        YeoJohnsonCopula,
    )

# Loaded on first use, so that the command line can answer without importing torch.
_HOMES = {
    "fitting": ("fit",),
    "data": ("log_returns", "read_returns"),
    "distributions": ("SkewT",),
    "dynamic": ("Sequential",),
    "evaluation": (
        "FactorSelection",
        "MarginalLikelihood",
        "backtest",
        "marginal_likelihood",
        "select_factors",
    ),
    "filtering": ("Estimate", "Filtered", "particle_filter"),
    "integrations": ("CovarianceLoss", "pyro_model"),
    "inference": ("find_restriction", "order_assets"),
    "mcmc": ("MCMC",),
    "pmmh": ("PMMH",),
    "models": (
        "AR",
        "SV",
        "Constant",
        "DynamicFSV",
        "FactorSV",
        "FactorScales",
        "Loadings",
        "NormalGamma",
        "PanicFSV",
        "Regression",
        "Simulation",
        "SpikeSlab",
        "ledermann_bound",
    ),
    "ops": (),
    "plot": (),
    "posterior": ("Forecast", "Moments", "PanicProbability", "Posterior", "load"),
    "risk": ("FactorForm",),
    "scoring": ("CKL", "EWMA", "Backtest", "LedoitWolf", "compare", "coverage_tests"),
    "variational": (
        "VB",
        "ConditionalDraw",
        "ConditionalGaussian",
        "CopulaDraw",
        "GaussianSites",
        "StructuredFamily",
        "YeoJohnsonCopula",
    ),
}

__getattr__ = lazy_attributes(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
