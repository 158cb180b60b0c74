"""What a backtest was asked to do."""

from dataclasses import dataclass

from torchfsv.engines import Method
from torchfsv.models import Model
from torchfsv.scoring._baselines import Baseline


@dataclass(frozen=True)
class BacktestSettings:
    """The checked arguments of `backtest`. Days are positions in the returns.

    A checkpoint knows its run by these fields, so their names and order are part of its format.
    """

    model: Model | Baseline
    method: Method
    start: int
    refit_every: int
    window: int | None
    horizons: tuple[int, ...]
    """In increasing order, as are the levels."""
    levels: tuple[float, ...]
    weights: tuple[float, ...] | None
    """The given portfolio. `None` means equal weights."""
    target_return: float | None
    long_only: bool
    adds_assets: bool = False
    """Whether an asset joins as soon as it has enough returns, and not at the next refit."""

    @property
    def portfolios(self) -> list[str]:
        """The names of the portfolios that are held: the given one, then the optimised ones."""
        names = ["portfolio", "minimum_variance"]
        if self.target_return is not None:
            names.append("target")
        return names

    def window_start(self, day: int) -> int:
        """Return the first row that an estimate for `day` may see."""
        if self.window is None:
            return 0
        return max(day - self.window, 0)
