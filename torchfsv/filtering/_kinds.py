"""Which filter continues a fit."""

from torchfsv.filtering._factor_history import FactorHistory
from torchfsv.filtering._history import FilterHistory
from torchfsv.filtering._panic_history import PanicHistory
from torchfsv.inference import Solution
from torchfsv.models import PanicFSV


def track_kind(solution: Solution) -> type[FilterHistory]:
    return PanicHistory if isinstance(solution.model, PanicFSV) else FactorHistory
