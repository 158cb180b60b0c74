import copy
import io
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from overflows import overflowing, skipping
from support import assert_usable, fit, quick
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfsv as fsv
from torchfsv.variational._overflow import OverflowGuard
from torchfsv.variational._schedule import WINDOW, Schedule

MODEL = fsv.FactorSV(2)


def test_a_users_own_loop_matches_fit(returns):
    family = fsv.GaussianSites(MODEL, returns, seed=0)
    before = family.elbo()
    optimiser = torch.optim.Adam(family.parameters(), lr=0.03)
    for step in range(500):
        if step == 350:
            optimiser.param_groups[0]["lr"], family.rate = 0.005, 0.02
        optimiser.zero_grad()
        (-family()).backward()
        optimiser.step()
    own, default = fsv.Posterior.from_family(family), fit(MODEL, returns)
    assert own.converged is None
    assert before + 20 < family.elbo() == pytest.approx(default.elbo, abs=5)
    assert (own.volatility() / default.volatility() - 1).abs().median(axis=None) < 0.03


def test_sites_move_in_training_mode_alone(returns):
    family = fsv.GaussianSites(MODEL, returns, seed=0)
    start = family.shift.clone()
    family.elbo(2)
    assert family.eval()() != family()
    assert torch.equal(family.shift, start)
    family.train()()
    assert not torch.equal(family.shift, start)
    with pytest.raises(ValueError, match="rate"):
        family.rate = 2


def test_state_dict_copy_and_double_behave_as_usual(returns):
    model = fsv.FactorSV(2, fsv.SV("t"), mean=fsv.Constant())
    family, other = (fsv.GaussianSites(model, returns, seed=seed) for seed in (0, 1))
    optimiser = torch.optim.SGD(family.parameters(), lr=1e-5, maximize=True)
    family().backward()
    optimiser.step()
    file = io.BytesIO()
    torch.save(family.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    twin = copy.deepcopy(family)
    assert family() == other() == twin()
    assert (family().dtype, family.double()().dtype) == (torch.float32, torch.float64)


def test_a_copy_moves_its_own_sites_after_a_change_of_dtype(returns):
    family = fsv.GaussianSites(MODEL, returns, seed=0)
    start = family.shift.clone()
    twin = copy.deepcopy(family).double()
    twin()
    assert twin.state_dict()["shift"].dtype == torch.float64
    assert not torch.allclose(twin.state_dict()["shift"], start.double())
    assert torch.equal(family.shift, start)


def test_a_seed_gives_the_same_fit_on_any_threads_and_leaves_torch_alone(returns):
    state, threads, original = torch.get_rng_state(), torch.get_num_threads(), returns.copy()
    first = quick(MODEL, returns)
    try:
        torch.set_num_threads(1)
        second = quick(MODEL, returns)
    finally:
        torch.set_num_threads(threads)
    first.forecast().sample(2)
    torch.testing.assert_close(first.draws, second.draws, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(first.draws, quick(MODEL, returns).draws, rtol=0, atol=0)
    assert quick(MODEL, returns, seed=1).elbo != first.elbo
    assert torch.equal(torch.get_rng_state(), state)
    assert returns.equals(original)


@pytest.mark.parametrize("backend", fsv.ops.backends()[1:])
def test_every_backend_gives_the_same_fit(returns, backend):
    model = fsv.FactorSV(1, fsv.SV("t"))
    expected = quick(model, returns[:30], steps=5).volatility()
    with fsv.ops.use_backend(backend):
        np.testing.assert_allclose(quick(model, returns[:30], steps=5).volatility(), expected, 1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_fit_works_where_gradients_are_off(returns, mode):
    with mode():
        elbo = quick(MODEL, returns).elbo
    assert elbo == quick(MODEL, returns).elbo


@pytest.mark.cuda
def test_a_fit_on_the_gpu_equals_one_on_the_cpu(returns):
    model = fsv.FactorSV(2, fsv.SV("t"), mean=fsv.Constant())
    posterior = quick(model, returns, device="cuda")
    assert_usable(posterior)
    np.testing.assert_allclose(posterior.volatility(), quick(model, returns).volatility(), 1e-2)


def test_a_step_creates_nothing_on_another_device(returns):
    model = fsv.FactorSV(
        2, fsv.SV("t", sigma2=torch.distributions.Gamma(1, 1)), mean=fsv.Constant()
    )
    family = fsv.GaussianSites(model, returns, seed=0).to("meta")
    family().backward()
    assert {p.grad.device.type for p in family.parameters()} == {"meta"}


@pytest.mark.parametrize(
    "model",
    [MODEL, fsv.FactorSV(2, fsv.SV("t")), fsv.FactorSV(2, fsv.SV(leverage=True))],
    ids=["manual", "autograd", "hints"],
)
def test_a_draw_that_overflows_is_discarded(returns, model):
    with overflowing(calls={3}):
        spoiled = quick(model, returns)
    with skipping(calls={3}):
        expected = quick(model, returns)
    assert_usable(spoiled)
    assert np.array_equal(spoiled.elbo_trace, expected.elbo_trace)
    torch.testing.assert_close(spoiled.draws, expected.draws, rtol=0, atol=0)
    with overflowing(calls=range(3, 100)), pytest.raises(FloatingPointError, match="not finite"):
        quick(model, returns)


@pytest.mark.parametrize(
    ("elbo", "norm"), [(math.nan, 1), (-math.inf, 1), (0, math.nan), (0, math.inf), (0, 1e20)]
)
def test_the_guard_discards_all_from_an_overflow_until_it_is_reset(elbo, norm):
    guard = OverflowGuard(torch.float32, torch.device("cpu"))

    def is_kept(*figures):
        guard.judge(*torch.tensor(figures, dtype=torch.float32))
        return bool(guard.is_kept)

    assert is_kept(-1e30, 1e19)
    assert not is_kept(elbo, norm)
    assert not is_kept(0, 1)
    guard.reset()
    assert is_kept(0, 1)


def search_length(elbo, position):
    schedule, trace = Schedule(None), []
    while schedule.total is None:
        trace += [elbo(len(trace) + i) for i in range(WINDOW)]
        schedule.review(trace, [torch.tensor(position(len(trace)))])
    return len(trace), schedule.converged


def test_the_search_waits_for_the_elbo_and_for_the_parameters():
    assert search_length(lambda t: 0.0, lambda t: 0.0) == (2 * WINDOW, True)
    assert 300 < search_length(lambda t: min(t, 300), lambda t: 0.0)[0] < 600
    assert search_length(lambda t: 0.0, lambda t: 0.1 * min(t, 300)) == (300 + WINDOW, True)
    assert not search_length(lambda t: t, lambda t: 0.0)[1]


def test_the_progress_bar_shows_when_asked(returns, capsys):
    fit(fsv.SV(), returns)
    assert capsys.readouterr() == ("", "")
    steps = len(fsv.fit(fsv.SV(), returns, seed=0).elbo_trace)
    assert f"{steps}/{steps}" in capsys.readouterr().err


def test_tensorboard_gets_the_elbo_gradient_norms_and_histograms(returns, tmp_path):
    posterior = quick(fsv.FactorSV(2, mean=fsv.Constant()), returns, 40, log_dir=tmp_path / "log")
    events = EventAccumulator(str(tmp_path / "log"), {"scalars": 0, "histograms": 0}).Reload()
    np.testing.assert_allclose(
        [x.value for x in events.Scalars("elbo")], posterior.elbo_trace, 1e-6
    )
    norms = {
        x: events.Scalars(f"gradient_norm/{x}")[0].value for x in ("process", "loadings", "means")
    }
    assert events.Scalars("gradient_norm/all")[0].value == pytest.approx(
        np.hypot.reduce([*norms.values()])
    )
    histograms = events.Histograms("parameters/loadings")
    assert [(x.step, x.histogram_value.num) for x in histograms] == [
        (0, 12),
        (15, 12),
        (30, 12),
        (39, 12),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "method must be"),
        ({"seed": -1}, "seed"),
        ({"device": "cuda:99"}, "device 'cuda:99' cannot be used"),
        ({"log_dir": __file__}, "test_training"),
    ],
)
def test_bad_options_are_named(returns, options, message):
    with pytest.raises((OSError, ValueError), match=message):
        fit(MODEL, returns, **options)


def test_a_fit_does_not_import_what_it_does_not_need():
    code = (
        "import sys, torchfsv as fsv; model = fsv.FactorSV(1);"
        "fsv.fit(model, model.simulate(50, 3, seed=0), fsv.VB(steps=2), progress=False);"
        "print([x for x in ('torch._dynamo', 'matplotlib', 'pyro', 'tensorboard', 'scipy')"
        " if x in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", code]) == b"[]\n"


def test_a_family_that_diverged_gives_no_posterior(returns):
    family = fsv.GaussianSites(MODEL, returns, seed=0)
    next(family.parameters()).data += torch.nan
    with pytest.raises(ValueError, match="diverged"):
        fsv.Posterior.from_family(family)


def test_a_decay_that_gains_much_is_followed_by_a_finer_search():
    schedule, trace = Schedule(None), []
    while len(trace) != schedule.total:
        trace.append(-1000.0 * (schedule.rates(len(trace)).adam > 0.05))
        if len(trace) % WINDOW == 0:
            schedule.review(trace, [torch.zeros(10)])
    assert (len(trace), schedule.converged) == (2 * (2 * WINDOW + 60), True)
