"""Distributions that the models are built from."""

from torchfsv.distributions._domain import REAL, Domain
from torchfsv.distributions._error_laws import (
    ERROR_LAWS,
    ErrorLaw,
    NormalErrors,
    SkewTErrors,
    StudentErrors,
)
from torchfsv.distributions._hansen import HansenSkewT, draw_mixing
from torchfsv.distributions._noise import (
    ChosenNoise,
    Noise,
    gamma_of_normal,
    standard_gamma,
    standard_normal,
    standard_uniform,
    uniform_integers,
)
from torchfsv.distributions._prior import Prior, PriorVariable, arguments_of, cast_distribution
from torchfsv.distributions._process import (
    ConditionalReturn,
    Process,
    process_domains,
)
from torchfsv.distributions._skew_t import SkewT, skew_t_scaling
from torchfsv.distributions._student import stable_student_log_constant, student_log_constant

__all__ = [
    "ERROR_LAWS",
    "REAL",
    "ChosenNoise",
    "ConditionalReturn",
    "Domain",
    "ErrorLaw",
    "HansenSkewT",
    "Noise",
    "NormalErrors",
    "Prior",
    "PriorVariable",
    "Process",
    "SkewT",
    "SkewTErrors",
    "StudentErrors",
    "arguments_of",
    "cast_distribution",
    "draw_mixing",
    "gamma_of_normal",
    "process_domains",
    "skew_t_scaling",
    "stable_student_log_constant",
    "standard_gamma",
    "standard_normal",
    "standard_uniform",
    "student_log_constant",
    "uniform_integers",
]
