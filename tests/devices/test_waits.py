"""A step or a sweep never waits for the GPU. Its figures are read in batches."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from overflows import overflowing
from pretend_gpu import pretend_gpu
from support import dated, fit, market
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Gamma, StudentT

import torchfsv as fsv
from torchfsv.dynamic._parameters import PooledParameters
from torchfsv.mcmc import _record
from torchfsv.mcmc._sampler import Sampler
from torchfsv.pmmh._chains import Chains
from torchfsv.posterior import results_of
from torchfsv.variational import _sequential
from torchfsv.variational._optimiser import Stepper

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfsv.ConvergenceWarning", "ignore::torchfsv.MixingWarning"
)

SV, FactorSV, Loadings = fsv.SV, fsv.FactorSV, fsv.Loadings
RETURNS = dated(market(42, 4, 1).returns)
COVARIATES = np.linspace(0, 1, len(RETURNS))[:, None]
STUDENT = FactorSV(1, SV("t"))
EVERYTHING = FactorSV(1, SV("skew-t", leverage=True), mean=fsv.AR(1), common_volatility=True)


@pytest.fixture
def gpu():
    with pretend_gpu() as record:
        yield record


@pytest.fixture
def watch(gpu, monkeypatch):
    """Watches a loop by the method that it calls once a turn.

    The function that `watch` returns gives the waits from each call to the next, by the number of
    the first, from 1. Those after the last call belong to the end of the fit, and are left out.
    """

    def start(owner, name):
        method = getattr(owner, name)
        marks = []

        def marked(*arguments):
            marks.append(len(gpu.waits))
            return method(*arguments)

        def waits():
            assert len(marks) > 2
            by_turn = {n: gpu.waits[marks[n - 1] : marks[n]] for n in range(1, len(marks))}
            return {turn: events for turn, events in by_turn.items() if events}

        monkeypatch.setattr(owner, name, marked)
        return waits

    return start


def with_network():
    torch.manual_seed(0)
    return FactorSV(1, mean=torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Dropout(0.2)))


def train(model, steps, family="sites", days=None, device="cuda", log_dir=None, **settings):
    has_network = isinstance(model.mean, torch.nn.Sequential)
    covariates = COVARIATES[:days] if has_network else None
    method = fsv.VB(family, steps, draws=8, **settings)
    return fit(model, RETURNS[:days], method, covariates=covariates, device=device, log_dir=log_dir)


def assert_same(first, second):
    first, second = (results_of(posterior).solution for posterior in (first, second))
    for name in ("draws", "paths", "elbo_trace"):
        found, expected = getattr(first, name), getattr(second, name)
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def assert_same_logs(folder):
    """The scalars and histograms under `cpu` and `cuda` are the same, at the same steps."""

    def content(device):
        log = EventAccumulator(str(folder / device), {"scalars": 0, "histograms": 0}).Reload()
        events = {tag: log.Scalars(tag) for tag in log.Tags()["scalars"]}
        events |= {tag: log.Histograms(tag) for tag in log.Tags()["histograms"]}
        del events["result/seconds"]
        return {tag: [replace(x, wall_time=0) for x in xs] for tag, xs in events.items()}

    assert content("cpu")
    assert content("cuda") == content("cpu")


VARIATIONAL = {
    "t": (STUDENT, "sites"),
    "everything": (EVERYTHING, "sites"),
    "a first variance": (SV(initial_variance=1.0), "sites"),
    "shrinkage": (FactorSV(1, loadings=Loadings(fsv.NormalGamma())), "sites"),
    "other priors": (FactorSV(1, SV(sigma2=Gamma(1, 1)), loadings=Loadings(StudentT(4))), "sites"),
    "q1": (FactorSV(1), "q1"),
    "q2": (FactorSV(1), "q2"),
    "q3": (EVERYTHING, "q3"),
    "mean-field": (FactorSV(1), "mean-field"),
}


def test_vb_waits_only_at_its_reviews(watch):
    waits = watch(Stepper, "step")
    train(FactorSV(1), 33)
    assert list(waits()) == [15, 30]
    # They are for the ELBOs, the largest move of a parameter, and the need of float64.
    assert len(waits()[30]) <= 3


@pytest.mark.parametrize(("model", "family"), VARIATIONAL.values(), ids=VARIATIONAL)
def test_a_step_by_autograd_does_not_wait(watch, model, family):
    waits = watch(Stepper, "step")
    train(model, 3, family)
    # The first step copies the arguments of the user's priors to the device.
    assert {x.source.split(":")[0] for x in waits().get(1, [])} <= {"distributions/_prior.py"}
    assert waits().keys() <= {1}


def test_a_network_a_log_and_a_checkpoint_wait_for_the_review(watch, tmp_path):
    expected = train(with_network(), 18, device="cpu", log_dir=tmp_path / "cpu")
    waits = watch(Stepper, "step")
    saving = {"checkpoint": tmp_path / "run", "checkpoint_every": 1e-9}
    assert_same(train(with_network(), 18, log_dir=tmp_path / "cuda", **saving), expected)
    assert list(waits()) == [15]
    assert_same_logs(tmp_path)


@pytest.mark.parametrize(
    ("model", "family", "reads"),
    [(FactorSV(1), "sites", []), (EVERYTHING, "sites", []), (SV(), "mean-field", [30, 60])],
    ids=["manual", "autograd", "structured"],
)
def test_the_steps_of_an_update_do_not_wait(watch, monkeypatch, model, family, reads):
    posterior = train(model, 1, family, days=40)
    rates = list(_sequential.update_rates(family, 1))[: 62 if reads else 4]
    monkeypatch.setattr(_sequential, "update_rates", lambda *_: rates)
    waits = watch(Stepper, "step")
    posterior.update(RETURNS[40:], "vb", device="cuda")
    assert list(waits()) == reads


def test_an_overflow_within_a_stretch_leaves_the_result_of_the_cpu(gpu, tmp_path):
    # The rates fall from step 11 on, so a step that was taken at another's rate would show.
    with overflowing(calls={4, 5, 14, 20}):
        expected = train(with_network(), 18, device="cpu", log_dir=tmp_path / "cpu")
        assert_same(train(with_network(), 18, log_dir=tmp_path / "cuda"), expected)
    assert_same_logs(tmp_path)


def test_an_overflow_of_the_manual_gradient_is_discarded_in_a_fit_and_in_an_update(gpu):
    def updated(device):
        posterior = train(FactorSV(1), 8, days=40, device=device)
        return posterior.update(RETURNS[40:], "vb", device=device)

    with overflowing(calls={3, 12}):
        expected, found = updated("cpu"), updated("cuda")
    # A GPU holds Adam's rate in float32.
    torch.testing.assert_close(found.draws, expected.draws, rtol=1e-4, atol=1e-4)
    with overflowing(calls=range(3, 100)), pytest.raises(FloatingPointError, match="not finite"):
        train(FactorSV(1), 8)


def test_dropout_on_a_gpu_is_seeded_and_leaves_its_generator_alone(gpu, monkeypatch):
    generator = torch.Generator()
    monkeypatch.setattr(torch.cuda, "default_generators", (None, generator))

    def draws(global_seed):
        found = []

        def dropout(network, covariates):
            if network.training and covariates[0].is_cuda:
                found.append(float(torch.rand((), generator=generator)))

        model = with_network()
        model.mean.register_forward_pre_hook(dropout)
        state = generator.manual_seed(global_seed).get_state()
        train(model, 3, device="cuda:1")
        assert torch.equal(generator.get_state(), state)
        return found

    assert len(set(draws(1))) == 3
    assert draws(1) == draws(2)


def test_vb_resumes_exactly(gpu, monkeypatch, tmp_path):
    expected = train(FactorSV(1), 20)
    saving = {"checkpoint": tmp_path / "run", "checkpoint_every": 1e-9}
    with monkeypatch.context() as patch:
        die_at(patch, Stepper, "step", 18)
        with pytest.raises(SystemExit):
            train(FactorSV(1), 20, **saving)
    gpu.clear()
    assert_same(train(FactorSV(1), 20, **saving), expected)
    assert Counter(x.name for x in gpu.kernels)["site_step"] == 5


def die_at(patch, owner, name, call):
    method = getattr(owner, name)
    calls = []

    def mortal(*arguments):
        calls.append(name)
        if len(calls) == call:
            raise SystemExit
        return method(*arguments)

    patch.setattr(owner, name, mortal)


def sample(model, draws, warmup, device="cuda", **settings):
    return fit(model, RETURNS, fsv.MCMC(draws, warmup, 1, n_jobs=1, **settings), device=device)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (FactorSV(2), {}),
        (SV(), {"states": "pgas-eis"}),
        (EVERYTHING, {"keep": "all", "matrices": True}),
    ],
    ids=["default", "particles", "everything"],
)
@pytest.mark.filterwarnings("ignore::torchfsv.IdentificationWarning")
def test_mcmc_waits_only_at_its_reviews(watch, model, settings):
    expected = sample(model, 16, 70, "cpu", thin=2, **settings)
    waits = watch(Sampler, "sweep")
    assert_same(sample(model, 16, 70, thin=2, **settings), expected)
    # Until the first review, it asks more often whether float32 suffices.
    assert list(waits()) == [10, 20, 30, 40, 50, 100]
    assert len(waits()[40]) == 1
    # They are for the need of float64, any overflow, and the loadings of the paths that are held.
    assert len(waits()[100]) <= 3


def test_chains_on_a_gpu_stay_in_this_process(gpu):
    fit(FactorSV(1), RETURNS, fsv.MCMC(3, 0, chains=2, n_jobs=2), device="cuda")
    assert sum(x.name == "sweep" for x in gpu.kernels) >= 3


def test_mcmc_holds_no_more_paths_than_it_has_room_for(watch, monkeypatch):
    expected = sample(FactorSV(1), 9, 0, "cpu")
    two_paths = 2 * 4 * len(RETURNS) * 5  # h and z, in float32, for five components
    monkeypatch.setattr(_record, "_HELD_BYTES", 2.5 * two_paths)
    waits = watch(Sampler, "sweep")
    assert_same(sample(FactorSV(1), 9, 0), expected)
    assert list(waits()) == [3, 6]


def test_mcmc_changes_to_float64_while_it_holds_paths(gpu, monkeypatch):
    monkeypatch.setattr(Sampler, "needs_double", lambda sampler: sampler.sweeps > 0)
    assert_same(sample(FactorSV(1), 12, 0), sample(FactorSV(1), 12, 0, "cpu"))


def test_a_checkpoint_of_mcmc_has_the_paths_that_were_held(gpu, monkeypatch, tmp_path):
    expected = sample(FactorSV(1), 8, 2, "cpu")
    saving = {"checkpoint": tmp_path / "run", "checkpoint_every": 1e-9}
    with monkeypatch.context() as patch:
        die_at(patch, Sampler, "sweep", 7)
        with pytest.raises(SystemExit):
            sample(FactorSV(1), 8, 2, **saving)
    assert_same(sample(FactorSV(1), 8, 2, **saving), expected)


def test_the_dynamic_model_learns_without_waiting(watch, tmp_path):
    def learn(device):
        model = fsv.DynamicFSV(2, fixed={"nu": 8.0})
        return fit(model, RETURNS, fsv.Sequential(14), device=device, log_dir=tmp_path / device)

    expected = learn("cpu")
    waits = watch(PooledParameters, "forward")
    assert_same(learn("cuda"), expected)
    assert list(waits()) == [12, 14]
    assert_same_logs(tmp_path)


@pytest.mark.parametrize(
    "model", [SV("t", mean=fsv.Constant()), fsv.PanicFSV(1, 1)], ids=["series", "panic"]
)
@pytest.mark.filterwarnings("ignore::torchfsv.DegeneracyWarning")
def test_an_iteration_of_pmmh_waits_once(watch, model):
    method = fsv.PMMH(5, 0, 16)
    expected = fit(model, RETURNS, method)
    waits = watch(Chains, "advance")
    assert_same(fit(model, RETURNS, method, device="cuda"), expected)
    # The first also measures the variance of the likelihood's estimate.
    assert [len(waits()[iteration]) for iteration in (2, 3, 4)] == [1, 1, 1]
