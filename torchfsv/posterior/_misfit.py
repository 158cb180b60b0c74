"""Which of the correlations left in the residuals matter to risk, and the warning of them."""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from torchfsv._utils import MisfitWarning, first_few, warn
from torchfsv.data import label
from torchfsv.models import FACTOR
from torchfsv.posterior._residual_pairs import SIGNIFICANCE, suspect_pairs
from torchfsv.posterior._results import FitResults

# A group matters if one pair misses this much correlation, or its average member this much in all.
_LARGE_FOR_A_PAIR = 0.35
_LARGE_FOR_A_MEMBER = 1.0
_SMALLEST_LINK = 0.1
_MOST_PAIRS = 20_000
_MOST_GROUPS_NAMED = 3
_MOST_ADDED_FACTORS = 5

_Links = dict[Hashable, dict[Hashable, float]]
"""For each asset, the size of its missed correlation with each of some others, largest first."""


class _Group(NamedTuple):
    """Assets whose residuals move together."""

    assets: list[Hashable]
    """The worst pair comes first."""
    missed_correlation: float
    """That of the worst pair."""


def warn_of_misfit(results: FitResults) -> None:
    """Give a `MisfitWarning` if a model with factors leaves a clear and large correlation.

    An `SV` declares its series independent, so it gives none.
    """
    if FACTOR not in results.solution.groups:
        return
    if len(results.assets) > results.kind.most_checked_assets:
        return
    try:
        message = describe_misfit(results)
    except (MemoryError, RuntimeError):  # torch's errors of memory and of linear algebra
        return  # a finished fit is worth more than its check
    if message is not None:
        warn(message, MisfitWarning)


def describe_misfit(results: FitResults) -> str | None:
    """Name the groups whose missed correlation matters, and the remedy. `None` if there is none."""
    groups = _large_groups(suspect_pairs(results, _MOST_PAIRS))
    if not groups:
        return None
    findings = [_describe_group(group) for group in groups[:_MOST_GROUPS_NAMED]]
    if len(groups) > _MOST_GROUPS_NAMED:
        findings.append(f"and more, in {len(groups)} groups in all")
    factors = len(results.solution.labels["factors"]) + min(len(groups), _MOST_ADDED_FACTORS)
    remedy = "more factors" if FACTOR in results.solution.groups else "a factor model"
    return (
        f"the residuals are correlated: the model misses a correlation of {'; '.join(findings)}. "
        f"It misjudges the risk of holding these together. Try {remedy}, such as factors={factors}"
    )


def _describe_group(group: _Group) -> str:
    names = [label(asset) for asset in group.assets]
    if len(names) == 2:
        return f"{group.missed_correlation:.2f} between {names[0]} and {names[1]}"
    return f"up to {abs(group.missed_correlation):.2f} among {first_few(names)}"


def _large_groups(pairs: pd.DataFrame) -> list[_Group]:
    """Gather the clear pairs into groups, and return those that matter, worst first.

    The worst pair of assets that have no group yet starts one. It is joined by every such asset
    that misses at least half as much correlation with both.
    """
    is_link = (pairs["p_value"] < SIGNIFICANCE) & (
        pairs["missed_correlation"].abs() >= _SMALLEST_LINK
    )
    rows = pairs.loc[is_link, ["first", "second", "missed_correlation"]]
    links: _Links = defaultdict(dict)
    for first, second, missed in rows.itertuples(index=False):
        links[first][second] = abs(missed)
        links[second][first] = abs(missed)

    groups = []
    taken: set[Hashable] = set()
    for first, second, missed in rows.itertuples(index=False):
        if first in taken or second in taken:
            continue
        others = [
            asset
            for asset, size in links[first].items()
            if asset not in taken and min(size, links[second].get(asset, 0)) >= abs(missed) / 2
        ]
        members = [first, second, *others]
        taken.update(members)
        if abs(missed) >= _LARGE_FOR_A_PAIR or _per_member(members, links) >= _LARGE_FOR_A_MEMBER:
            groups.append(_Group(members, missed))
    return groups


def _per_member(members: list[Hashable], links: _Links) -> float:
    """Return the mean, over a group's members, of the correlation missed with all the others."""
    total = sum(links[first].get(second, 0) for first in members for second in members)
    return total / len(members)
