"""Which filter continues a fit."""

from torchfsv.filtering._factor_track import FactorTrack
from torchfsv.filtering._panic_track import PanicTrack
from torchfsv.filtering._track import Track
from torchfsv.models import PanicFSV
from torchfsv.models._problem import Solution


def track_kind(solution: Solution) -> type[Track]:
    return PanicTrack if isinstance(solution.model, PanicFSV) else FactorTrack
