"""Every cell of the table in docs/engines.md, on a few days and with a few steps."""

import inspect
import re
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from support import dated, market, noise
from torch.distributions import Laplace

import torchfsv as fsv
from torchfsv import SV, FactorSV, Loadings
from torchfsv.mcmc._plan import STATE_SAMPLERS
from torchfsv.models import STATES
from torchfsv.variational._structured import KINDS

# Two steps on 24 days neither converge nor overrule the priors.
pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfsv.ConvergenceWarning", "ignore::torchfsv.ForecastWarning"
)

WORKS, NO_ARGUMENT = "✓", "–"  # noqa: RUF001
# For each word of the table: what the error must say, and the column that it leads to.
ALTERNATIVES = {
    "vb": ("method='vb'", "Sites"),
    "sites": ("use 'sites'", "Sites"),
    "mcmc": ("'mcmc'", "MCMC"),
    "PMMH": ("PMMH", "PMMH"),
    "filter": ("method='filter'", "Filter"),
    "backtest": ("backtest", "Backtest"),
}


def table():
    """Row → column → cell. A row that starts with dots belongs to the model above it."""
    text = (Path(__file__).parents[1] / "docs" / "engines.md").read_text()
    lines = text[text.index("| Model |") :].split("\n\n")[0].replace("`", "").splitlines()
    (_, *columns), _, *body = ([x.strip() for x in line.strip("|").split("|")] for line in lines)
    rows, model = {}, None
    for name, *cells in body:
        model = model if name.startswith("…") else name
        rows[name.replace("…", f"{model}:")] = dict(zip(columns, cells, strict=True))
    assert len(rows) == len(body)
    return rows


TABLE = table()
DAYS = 24
RETURNS = dated(market(DAYS + 2, 5, 1).returns)
OTHER = pd.DataFrame(noise(DAYS + 2, 1).numpy(), RETURNS.index, ["x"])
HOLED = RETURNS.copy()
HOLED.iloc[:2, 1] = HOLED.iloc[9] = HOLED.iloc[DAYS - 1 : DAYS + 1, 2] = np.nan

VB = fsv.VB(steps=2, draws=10)
MCMC = fsv.MCMC(10, 2, 1, states="mixture")
PMMH = fsv.PMMH(10, 2, particles=16, chains=1)
ENGINES = {
    "Sites": [VB],
    "Paper": [replace(VB, family=x) for x in KINDS],
    "Refine": [replace(VB, refine=True)],
    "MCMC": [MCMC, *(replace(MCMC, draws=3, states=x) for x in STATE_SAMPLERS if x != MCMC.states)],
    "PMMH": [PMMH],
}


@dataclass
class Case:
    model: torch.nn.Module
    returns: pd.DataFrame = field(default_factory=RETURNS.copy)
    others: tuple[str, ...] = ()
    """The arguments that take `OTHER`."""
    fits: dict = field(default_factory=dict)

    def inputs(self, rows=slice(DAYS)):
        return dict.fromkeys(self.others, OTHER[rows])

    def run(self, method, seed):
        if method in (VB, MCMC, PMMH):
            method = replace(method, checkpoint=f"{id(self)} {type(method).__name__}")
        options = {"seed": seed, "progress": False} | self.inputs()
        return fsv.fit(self.model, self.returns[:DAYS], method, **options)

    def fit(self, method):
        if method not in self.fits:
            self.fits[method] = self.run(method, 0)
        return self.fits[method]

    def forecast(self, posterior):
        covariates = self.inputs(slice(-2, None)).get("covariates")
        return posterior.forecast(2, covariates=covariates, scenarios=1000)


def network():
    layer = torch.nn.Linear(1, 5)
    layer.load_state_dict({"weight": noise(5, 1) / 10, "bias": torch.zeros(5)})
    return layer


def variants(name, model, process):
    """The rows that both models have. `model` takes a mean, and `process` the options of an SV."""
    regressed = partial(Case, others=("covariates",))
    selected = {"rho": fsv.SpikeSlab(), "skew": fsv.SpikeSlab()}
    return {
        name: [Case(model())],
        f"{name}: t tails": [Case(process("t"))],
        f"{name}: initial_variance": [Case(process(initial_variance=1.0))],
        f"{name}: Constant or Regression mean": [
            Case(model(mean=fsv.Constant())),
            regressed(model(mean=fsv.Regression(intercept=True))),
        ],
        f"{name}: AR mean": [Case(model(mean=fsv.AR(1)))],
        f"{name}: a network as the mean": [regressed(model(mean=network()))],
        f"{name}: SpikeSlab": [Case(process("skew-t", True, **selected))],
        f"{name}: missing cells": [Case(model(), HOLED)],
    }


def everywhere(*arguments, **options):
    return FactorSV(1, SV(*arguments, **options), SV(*arguments, **options))


def loaded(*arguments, **options):
    return Case(FactorSV(2, loadings=Loadings(*arguments, **options)))


CASES = {
    **variants("SV", SV, SV),
    "SV: skew-t tails": [Case(SV("skew-t"))],
    "SV: leverage": [Case(SV(leverage=True))],
    "SV: constant variances": [Case(SV(constant=["s1"]))],
    "SV: a prior that MCMC lacks": [Case(SV(mu=Laplace(0.0, 1.0)))],
    **variants("FactorSV", partial(FactorSV, 1), everywhere),
    "FactorSV: skew-t tails and leverage": [Case(everywhere("skew-t", True))],
    "FactorSV: observed factors": [Case(FactorSV(2), others=("observed_factors",))],
    "FactorSV: any restrict": [
        loaded(restrict=x) for x in ("lower", "unit-lower", "auto", np.eye(5, 2, dtype=bool))
    ],
    "FactorSV: anchors": [loaded(anchors=["s3"])],
    "FactorSV: NormalGamma": [loaded(fsv.NormalGamma())],
    "FactorSV: a prior that MCMC lacks": [
        loaded(Laplace(0.0, 1.0)),
        Case(FactorSV(1, idiosyncratic=SV(mu=Laplace(0.0, 1.0)))),
    ],
    "FactorSV: common volatility": [Case(FactorSV(1, common_volatility=True))],
    "PanicFSV": [Case(fsv.PanicFSV(1, 1))],
    "PanicFSV: missing cells": [Case(fsv.PanicFSV(1, 1), HOLED)],
}


# Each column's check takes a case and an engine's settings, and gives what must be finite.


def fitted(case, method):
    posterior = case.fit(method)
    return [*posterior.draws.values(), posterior.volatility(), posterior.covariance()]


def forecast(case, method):
    found = case.forecast(case.fit(method))
    scores = found.log_prob(case.returns[DAYS:])
    results = [found.covariance(None), found.value_at_risk(), found.sample(2), scores]
    for each in (found, found.conditional(found.mean().sum()[-1:] - 1)):
        results += [each.contributions(measure="value_at_risk"), each.attribution()["share"]]
        results += [*each.factor_form(), each.value_at_risk(compounded=True, scale=100)]
    return results


def updated(how, case, method):
    new, options = slice(DAYS, DAYS + 1), {"particles": 16} if how == "exact" else {}
    posterior = case.fit(method).update(case.returns[new], how, **case.inputs(new), **options)
    assert len(posterior.dates) == DAYS + 1
    scores = posterior.log_scores()[["log_score", "standard_error"]]
    return [posterior.volatility(), scores, case.forecast(posterior).covariance()]


def saved(case, method):
    (posterior := case.fit(method)).save("fit")
    again = fsv.load("fit", mean=network() if type(case.model.mean) is torch.nn.Linear else None)
    found, expected = (case.forecast(x).covariance() for x in (again, posterior))
    assert found.equals(expected)
    return [found]


def exported(case, method):
    data = (posterior := case.fit(method)).to_arviz()
    assert set(data["posterior"].data_vars) == {x for x, y in posterior.draws.items() if y.numel()}
    return [*data["posterior"].data_vars.values(), data["daily"]["volatility"]]


def resumed(case, method):
    # Without a seed, only the checkpoint can give the same draws.
    first, again = case.fit(method), case.run(method, None)
    torch.testing.assert_close(again.draws, first.draws, rtol=0, atol=0)
    return again.draws.values()


def backtested(case, method):
    options = {"seed": 0, "progress": False} | case.inputs(slice(None))
    return [fsv.backtest(case.model, case.returns, DAYS, method, **options).scores]


def evidence(case, method):
    options = {"draws": 16, "particles": 8, "seed": 0, "progress": False} | case.inputs()
    return [fsv.marginal_likelihood(case.model, case.returns[:DAYS], method, **options).value]


def program(case, method):
    function = fsv.pyro_model(case.model, case.returns[:DAYS], **case.inputs())
    pyro.clear_param_store()
    with pyro.poutine.seed(rng_seed=0):
        return [pyro.poutine.trace(function).get_trace().log_prob_sum().detach()]


def loss(case, method):
    function = fsv.CovarianceLoss(case.model, case.returns[:DAYS], seed=0, **case.inputs())
    (value := function(predicted := torch.zeros(DAYS, 5, requires_grad=True))).backward()
    return [value.detach(), predicted.grad, function.posterior(draws=10).covariance()]


def filter_arguments(case, method):
    draws = case.fit(method).draws
    given = {x: y for x, y in draws.items() if x not in STATES and not x.endswith("_inclusion")}
    return given | case.inputs()


def particles(case, method):
    options = filter_arguments(case, method) | {"initial_variance": case.model.initial_variance}
    return vars(fsv.particle_filter(case.returns, **options, particles=16, seed=0)).values()


AFTER_ANY_ENGINE = {
    "Forecast": forecast,
    "Filter": partial(updated, "filter"),
    "Exact": partial(updated, "exact"),
    "Save": saved,
    "ArviZ": exported,
    "Resume": resumed,
}
WITH_ONE_ENGINE = {
    "Seq. VB": partial(updated, "vb"),
    "Backtest": backtested,
    "Evidence": evidence,
    "Pyro": program,
    "Loss": loss,
    "Particles": particles,
}
CHECKS = dict.fromkeys(ENGINES, fitted) | AFTER_ANY_ENGINE | WITH_ONE_ENGINE


def methods(row, column):
    if column in ENGINES:
        return ENGINES[column]
    usable = [ENGINES[x][0] for x in ("Sites", "MCMC", "PMMH") if TABLE[row][x] == WORKS]
    if column == "Evidence" and MCMC in usable:
        return [MCMC]
    return usable if column in AFTER_ANY_ENGINE else usable[:1]


@pytest.fixture(autouse=True, scope="module")
def _shared_directory_and_few_draws(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("engines"))
        # A variational fit's daily moments would otherwise take most of this file's time.
        patch.setattr("torchfsv.variational._solution._MOMENT_DRAWS", 4)
        yield


def test_the_table_has_every_row_and_column():
    assert TABLE.keys() == CASES.keys()
    assert all(row.keys() == CHECKS.keys() for row in TABLE.values())


@pytest.mark.parametrize("column", CHECKS)
@pytest.mark.parametrize("row", TABLE)
def test_a_cell(row, column):
    cell, check = TABLE[row][column], CHECKS[column]
    settings = methods(row, column)
    assert settings
    for case in CASES[row]:
        for method in settings:
            if cell == WORKS:
                finite = [np.isfinite(np.asarray(x)).all() for x in check(case, method)]
                assert set(finite) == {True}, method
            elif cell == NO_ARGUMENT and column == "Particles":
                taken = inspect.signature(fsv.particle_filter).parameters
                assert filter_arguments(case, method).keys() - taken.keys()
            else:
                words, alternative = ALTERNATIVES[cell]
                assert TABLE[row][alternative] == WORKS
                with pytest.raises(ValueError, match=re.escape(words)):
                    check(case, method)
