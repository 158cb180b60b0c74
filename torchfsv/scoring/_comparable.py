"""What several backtests have in common, and the checks that they can be compared."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from torchfsv._utils import DataWarning, first_few, warn, whole_number
from torchfsv.data import label
from torchfsv.scoring._differences import fewest_days
from torchfsv.scoring._result import Backtest, backtest_assets, backtest_settings
from torchfsv.scoring._rows import return_column

Backtests = dict[Hashable, Backtest]

# Returns that agree to this share of their typical size are the same, even if one was a float32.
_RETURN_TOLERANCE = 1e-4


def checked_backtests(backtests: object) -> Backtests:
    """Return the argument `backtests` as a dict, if it names two or more of the same assets."""
    if not isinstance(backtests, Mapping):
        raise TypeError(
            'backtests must map names to backtests, as {"ours": ours, "shrunk": shrunk} does, '
            f"not be a {type(backtests).__name__}"
        )
    if len(backtests) < 2:
        raise ValueError(f"a comparison needs at least two backtests, not {len(backtests)}")
    for name, backtest in backtests.items():
        if not isinstance(backtest, Backtest):
            raise TypeError(
                f"{label(name)} must be a Backtest, the result of backtest(), "
                f"not {type(backtest).__name__}"
            )
    first, *others = backtests
    for name in others:
        assets = backtest_assets(backtests[name])
        unshared = assets.symmetric_difference(backtest_assets(backtests[first]), sort=False)
        if len(unshared):
            raise ValueError(
                f"{label(first)} and {label(name)} need the same assets, but only one of them has "
                f"{first_few(map(label, unshared))}"
            )
    return dict(backtests)


def shared_horizon(backtests: Backtests, horizon: int | None) -> int:
    """Return `horizon` if all the backtests have it, or by default the shortest that all have."""
    shared = set.intersection(*(set(backtest.horizons) for backtest in backtests.values()))
    listing = "; ".join(
        f"{label(name)} has {first_few(backtest.horizons)}" for name, backtest in backtests.items()
    )
    if horizon is None:
        if not shared:
            raise ValueError(f"the backtests have no horizon in common: {listing}")
        return min(shared)
    horizon = whole_number("horizon", horizon, 1)
    if horizon not in shared:
        raise ValueError(f"not all the backtests have horizon {horizon}: {listing}")
    return horizon


def shared_dates(backtests: Backtests, horizon: int) -> pd.Index:
    """Return the dates on which all the backtests have a return, if they are enough for a test."""
    own_dates = {
        name: backtest.scores[return_column("minimum_variance")].dropna().index
        for name, backtest in backtests.items()
    }
    dates, *others = own_dates.values()
    for other in others:
        dates = dates[dates.isin(other)]
    if len(dates) < fewest_days(horizon):
        listing = "; ".join(f"{label(name)} has {_span(own)}" for name, own in own_dates.items())
        kinds = dict.fromkeys(str(own.dtype) for own in own_dates.values())
        if dates.empty and len(kinds) > 1:
            listing += f". Their row labels are of different types: {first_few(kinds)}"
        raise ValueError(
            f"the backtests have {len(dates)} dates in common, and a comparison at horizon "
            f"{horizon} needs {fewest_days(horizon)}: {listing}"
        )
    return dates


def check_same_returns(backtests: Backtests, reference: Hashable, dates: pd.Index) -> None:
    """Refuse a backtest in which the reference's given portfolio earned something else.

    A backtest does not keep the returns, so only dates with the same given weights can tell.
    """
    column = return_column("portfolio")
    their_weights = backtests[reference].weights("portfolio").loc[dates]
    theirs = backtests[reference].scores.loc[dates, column]
    tolerance = _RETURN_TOLERANCE * theirs.abs().mean()
    for name, backtest in backtests.items():
        our_weights = backtest.weights("portfolio").loc[dates, their_weights.columns]
        ours = backtest.scores.loc[dates, column]
        same_weights = np.isclose(our_weights, their_weights, rtol=1e-9, atol=0).all(axis=1)
        unlike = dates[same_weights & ((ours - theirs).abs() > tolerance)]
        if len(unlike):
            date = unlike[0]
            raise ValueError(
                f"{label(name)} and {label(reference)} were run on different returns, or in "
                f"different units: on {label(date)} the same portfolio earned "
                f"{ours.loc[date]:.6g} in one and {theirs.loc[date]:.6g} in the other"
            )


def warn_of_other_portfolios(backtests: Backtests, reference: Hashable) -> None:
    """Warn of each argument of `backtest` that gives some backtest another kind of portfolio."""
    theirs = backtest_settings(backtests[reference])
    their_weights = _given_weights(backtests[reference])
    settings = {name: backtest_settings(backtest) for name, backtest in backtests.items()}
    unlike = {
        "long_only": [name for name in settings if settings[name].long_only != theirs.long_only],
        "weights": [name for name in settings if _given_weights(backtests[name]) != their_weights],
    }
    if all(ours.target_return is not None for ours in settings.values()):
        unlike["target_return"] = [
            name for name in settings if settings[name].target_return != theirs.target_return
        ]
    for argument, names in unlike.items():
        if names:
            warn(
                f"{argument} differs between {label(reference)} and "
                f"{first_few(map(label, names))}, so their portfolios differ by more than their "
                f"forecasts. Give the backtests the same {argument}",
                DataWarning,
            )


def comparable_log_scores(backtests: Backtests, dates: pd.Index) -> list[np.ndarray]:
    """Return each backtest's log scores on those of `dates` when all scored the same assets.

    A density of other assets is on another scale. The dates that are lost to this are warned of.
    """
    scores = [backtest.scores.loc[dates] for backtest in backtests.values()]
    counts = np.stack([table["assets"] for table in scores])
    unlike = (counts != counts[0]).any(axis=0) | _hold_other_assets(backtests, dates)
    log_scores = np.stack([table["log_score"] for table in scores])
    comparable = ~unlike & ~np.isnan(log_scores).any(axis=0)
    if unlike.any():
        warn(
            f"the backtests score different assets on {unlike.sum():,} of {len(dates):,} dates, "
            f"first on {label(dates[unlike][0])}. That leaves {comparable.sum():,} on which their "
            "log scores can be compared. Give the backtests the same start, refit_every, window "
            "and new_assets",
            DataWarning,
        )
    return list(log_scores[:, comparable])


def _hold_other_assets(backtests: Backtests, dates: pd.Index) -> np.ndarray:
    """Return a mask of the `dates` on which the backtests held different assets.

    This finds those that scored as many assets as each other, but not the same ones.
    """
    assets = backtest_assets(next(iter(backtests.values())))
    held = []
    for backtest in backtests.values():
        settings = backtest_settings(backtest)
        # Only equal weights and unconstrained ones are sure to include every asset that is held.
        if settings.weights is None:
            held.append(backtest.weights("portfolio").loc[dates, assets] != 0)
        elif not settings.long_only:
            held.append(backtest.weights("minimum_variance").loc[dates, assets] != 0)
    unlike = np.zeros(len(dates), dtype=bool)
    for other in held[1:]:
        unlike |= (other != held[0]).any(axis=1).to_numpy()
    return unlike


def _given_weights(backtest: Backtest) -> dict[Hashable, float]:
    """Return the weights that the backtest was given by asset, which are equal by default."""
    assets = backtest_assets(backtest)
    weights = backtest_settings(backtest).weights
    if weights is None:
        return dict.fromkeys(assets, 1 / len(assets))
    return dict(zip(assets, weights, strict=True))


def _span(dates: pd.Index) -> str:
    """Describe a run of dates, for a message."""
    if dates.empty:
        return "none"
    return f"{len(dates):,} from {label(dates[0])} to {label(dates[-1])}"
