"""Sequential VB, and checkpoints."""

import numpy as np
import pytest
import torch
from support import assert_usable, fit, market, quick, sample

import torchfsv as fsv
from torchfsv.variational._optimiser import Stepper

MODEL = fsv.FactorSV(2)


@pytest.mark.parametrize("new", [1, 5, 30, 200])
def test_an_update_reaches_the_fresh_fits_optimum(returns, new):
    old = fit(MODEL, returns[:-new])
    before = {name: x.clone() for name, x in old.draws.items()}
    updated, fresh = old.update(returns[-new:], "vb"), fit(MODEL, returns)
    assert updated.dates.equals(returns.index)
    assert updated.elbo == pytest.approx(fresh.elbo, abs=5)
    gap = (updated.volatility() / fresh.volatility() - 1).abs()
    assert gap[-new:].median(axis=None) < 0.03
    torch.testing.assert_close(old.draws, before, rtol=0, atol=0)


def test_the_parameters_follow_the_new_days():
    y = market(700, 6, 1).returns.copy()
    y.iloc[400:] += 0.5
    posterior = old = fit(fsv.FactorSV(1, mean=fsv.Constant()), y[:400])
    for day in range(400, 700, 30):
        posterior = posterior.update(y[day : day + 30], "vb")
    means = [x.draws["coefficients"].mean() for x in (old, posterior, fit(old.model, y))]
    assert abs(means[1] - means[2]) < 0.2 * (means[2] - means[0])


def test_filtered_days_and_a_saved_file_continue_as_one_batch_does(returns, tmp_path):
    x = returns[["s0"]].shift(fill_value=0).rename(columns={"s0": "x"})
    old = quick(fsv.FactorSV(1, mean=fsv.Regression()), returns[:390], covariates=x)
    old.update(returns[390:396], covariates=x).save(tmp_path / "fit")
    later = fsv.load(tmp_path / "fit").update(returns[396:], "vb", covariates=x)
    expected = old.update(returns[390:], "vb", covariates=x)
    torch.testing.assert_close(later.draws, expected.draws, rtol=0, atol=0)


def test_a_refined_fit_stays_refined(returns):
    updated = fit(MODEL, returns[:395], fsv.VB(refine=True, draws=60)).update(returns[395:], "vb")
    assert_usable(updated)
    assert len(updated.moments("communality").sd) == len(returns)


def test_mcmc_cannot_be_continued(returns):
    with pytest.raises(ValueError, match=r"MCMC\(start="):
        sample(MODEL, returns[:390]).update(returns[390:], "vb")


@pytest.mark.parametrize("family", ["sites", "q1"])
@pytest.mark.filterwarnings("ignore::torchfsv.ConvergenceWarning")
def test_a_killed_fit_resumes_to_the_same_result(returns, tmp_path, monkeypatch, family):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Dropout(0.1), torch.nn.Linear(1, 6))
    model, x = fsv.FactorSV(1, mean=network), np.linspace(0, 1, len(returns))[:, None]
    steps = None if family == "sites" else 60
    method = fsv.VB(family, steps, checkpoint=tmp_path / "run", checkpoint_every=1e-9)
    whole, step, taken = fit(model, returns, fsv.VB(family, steps), covariates=x), Stepper.step, []

    def mortal(self, rates):
        taken.append(rates)
        if len(taken) == 40:
            raise SystemExit
        return step(self, rates)

    monkeypatch.setattr(Stepper, "step", mortal)
    with pytest.raises(SystemExit):
        fit(model, returns, method, covariates=x)
    resumed = fit(model, returns, method, seed=None, covariates=x)
    assert len(taken) == len(whole.elbo_trace) + 1
    torch.testing.assert_close(resumed.draws, whole.draws, rtol=0, atol=0)

    saved = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="data or model"):
        fit(model, 2 * returns, method, covariates=x)
    assert (tmp_path / "run").read_bytes() == saved
