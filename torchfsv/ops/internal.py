"""What the library's other packages may use of `ops`. None of it is promised to users.

Any other package has such a list in its `__init__`, but that of `ops` is the public interface.
"""

from torchfsv.ops._ar1 import standard_ar1
from torchfsv.ops._backend import (
    built_with_cuda,
    cuda_architectures,
    has_kernel,
    launch,
    uses_torch_threads,
)
from torchfsv.ops._banded import banded_log_density, bands, draw_banded
from torchfsv.ops._dynamic import DynamicRun, dynamic_filter
from torchfsv.ops._dynamic_moments import (
    DayCovariance,
    day_covariance,
    expected_variance,
    factor_response,
    geometric_sum,
    innovation_variance,
    loading_noise,
    predict_belief,
)
from torchfsv.ops._dynamic_rows import (
    LEAST_VARIANCE,
    SHOCK_MEMORY,
    DynamicBelief,
    DynamicFigures,
    DynamicRows,
    PartMoments,
    bounded_shock,
)
from torchfsv.ops._dynamic_twin import hansen_log_density, hansen_shape
from torchfsv.ops._examples import examples
from torchfsv.ops._factors import augmented_loadings, components
from torchfsv.ops._filter_rows import DailyRows, FilterScores, TiltRows
from torchfsv.ops._filters import fast_filter, joint_filter
from torchfsv.ops._gig import log_gig
from torchfsv.ops._normal import counter_normal, key_words
from torchfsv.ops._panic import PanicRun, panic_filter
from torchfsv.ops._parameters import CoordinateTable, GaussianBlock, draw_low_rank, draw_processes
from torchfsv.ops._particles import MOST_PARTICLES, concurrent_teams, filter_series, fit_proposal
from torchfsv.ops._path import path_end
from torchfsv.ops._process_rows import (
    ABSENT_VALUES,
    GAUSSIAN_NU,
    PROCESS_PARAMETERS,
    PROCESS_ROW,
    STATIONARY_START,
    ProcessRows,
)
from torchfsv.ops._recurrence import previous_day, recur
from torchfsv.ops._regimes import condition_factors, predict_regimes, selectors_of
from torchfsv.ops._registry import empty, undispatched
from torchfsv.ops._scores import empty_days, empty_scores
from torchfsv.ops._self_check import NEEDS_FLOAT64, largest_error
from torchfsv.ops._sites import step_sites
from torchfsv.ops._skew_leverage import (
    SkewLeverageTerms,
    skew_leverage_density,
    skew_leverage_terms,
)
from torchfsv.ops._student import student_likelihood, student_proposal
from torchfsv.ops._yeo_johnson import copula_margins, yeo_johnson

__all__ = [
    "ABSENT_VALUES",
    "GAUSSIAN_NU",
    "LEAST_VARIANCE",
    "MOST_PARTICLES",
    "NEEDS_FLOAT64",
    "PROCESS_PARAMETERS",
    "PROCESS_ROW",
    "SHOCK_MEMORY",
    "STATIONARY_START",
    "CoordinateTable",
    "DailyRows",
    "DayCovariance",
    "DynamicBelief",
    "DynamicFigures",
    "DynamicRows",
    "DynamicRun",
    "FilterScores",
    "GaussianBlock",
    "PanicRun",
    "PartMoments",
    "ProcessRows",
    "SkewLeverageTerms",
    "TiltRows",
    "augmented_loadings",
    "banded_log_density",
    "bands",
    "bounded_shock",
    "built_with_cuda",
    "components",
    "concurrent_teams",
    "condition_factors",
    "copula_margins",
    "counter_normal",
    "cuda_architectures",
    "day_covariance",
    "draw_banded",
    "draw_low_rank",
    "draw_processes",
    "dynamic_filter",
    "empty",
    "empty_days",
    "empty_scores",
    "examples",
    "expected_variance",
    "factor_response",
    "fast_filter",
    "filter_series",
    "fit_proposal",
    "geometric_sum",
    "hansen_log_density",
    "hansen_shape",
    "has_kernel",
    "innovation_variance",
    "joint_filter",
    "key_words",
    "largest_error",
    "launch",
    "loading_noise",
    "log_gig",
    "panic_filter",
    "path_end",
    "predict_belief",
    "predict_regimes",
    "previous_day",
    "recur",
    "selectors_of",
    "skew_leverage_density",
    "skew_leverage_terms",
    "standard_ar1",
    "step_sites",
    "student_likelihood",
    "student_proposal",
    "undispatched",
    "uses_torch_threads",
    "yeo_johnson",
]
