"""The belief after any past day.

A fit does not keep every day's loadings, which would take as much room as the returns do for each
factor. It keeps the returns and the first belief, and the filter is run again when a day is wanted.
"""

from torch import Tensor

from torchfsv.dynamic._state import DynamicState
from torchfsv.ops.internal import DynamicBelief, dynamic_filter

_LONGEST_BLOCK = 128
_ENTRIES_PER_BLOCK = 2**23


class Replay:
    """Keeps the belief at the start of each block of days so far, and one block's whole."""

    def __init__(self, state: DynamicState, first: Tensor, returns: Tensor) -> None:
        """`first` is the packed belief before `returns`, (days, assets), in the user's units."""
        self._state = state
        self._returns = returns
        self._length = max(1, min(_LONGEST_BLOCK, _ENTRIES_PER_BLOCK // first.numel()))
        self._starts = [first]
        self._kept: tuple[int, list[Tensor]] | None = None

    def belief_after(self, day: int) -> DynamicBelief:
        """Return the belief given the days up to that one, which counts from 0."""
        block, place = divmod(day, self._length)
        kept = self._kept
        if kept is None or kept[0] != block:
            while len(self._starts) <= block:
                self._filter(len(self._starts) - 1, keep=False)
            kept = self._kept = (block, self._filter(block, keep=True))
        return DynamicBelief.unpack(kept[1][place])

    def _filter(self, block: int, *, keep: bool) -> list[Tensor]:
        """Filter a block, note the next one's start, and give the belief after each kept day."""
        state = self._state
        y = self._returns[block * self._length :][: self._length] / state.scale
        first = self._starts[block][None]
        run = dynamic_filter(y[None], state.packed_rows[None], first, keep_beliefs=keep)
        self._starts[block + 1 : block + 2] = [run.last[0]]
        return [*run.beliefs[0, 1:], run.last[0]]
