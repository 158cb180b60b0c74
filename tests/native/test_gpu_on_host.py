"""The CUDA code's decomposition, run on the host with its blocks and threads in shuffled order.

A thread runs until it must wait. So if two threads touch one place with no barrier between them,
an order and its reverse give different results.
"""

import pytest
import torch
from support import assert_near, market, noise, panel_inputs, path_inputs

import torchfsv as fsv
from torchfsv import ops
from torchfsv.inference import make_problem
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import STATE_SAMPLERS, plan_sweep
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._start import starting_point
from torchfsv.ops._backend import can_run_gpu_on_host, gpu_on_host
from torchfsv.ops._examples import examples
from torchfsv.ops._registry import ARGUMENT_NAMES, TWINS
from torchfsv.ops._self_check import checked_arguments, largest_error

pytestmark = pytest.mark.skipif(not can_run_gpu_on_host(), reason="needs glibc's fibres")

CPU = torch.device("cpu")


def in_both_orders(run):
    """Return the results of `run` and its launches, which must not depend on the order."""
    with gpu_on_host(7) as launches:
        results = run()
    with gpu_on_host(-7):
        reversed_results = run()
    torch.testing.assert_close(results, reversed_results, rtol=0, atol=0, equal_nan=True)
    return results, launches


@pytest.mark.parametrize("name", examples())
def test_operators_agree_with_their_twins(name):
    with gpu_on_host(3) as launches:
        assert largest_error(name, CPU) < 1e-9
    assert launches


@pytest.mark.parametrize("name", examples())
def test_operators_do_not_depend_on_the_order(name):
    arguments = checked_arguments(name)[name]
    in_both_orders(lambda: getattr(torch.ops.torchfsv, name)(*arguments))


@pytest.mark.parametrize("name", ["particle_filter", "conditional_smc"])
@pytest.mark.parametrize(("particles", "threads"), [(7, 32), (100, 128), (601, 256)])
def test_particles_are_spread_over_a_block(name, particles, threads):
    arguments = examples(8, 3)[name]
    arguments[ARGUMENT_NAMES[name].index("particles")] = particles
    results, (launch,) = in_both_orders(lambda: getattr(torch.ops.torchfsv, name)(*arguments))
    assert launch.threads_per_task == threads
    assert_near(results, TWINS[name](*arguments), torch.float64)


def draw_and_gradients(inputs):
    *leaves, epsilon = (x.clone() for x in inputs)
    draw = ops.draw_path(*(x.requires_grad_() for x in leaves), epsilon)
    total = (draw.path * epsilon.flip(-2)).sum() + draw.log_ratio.sum()
    return [*(x.detach() for x in draw), *torch.autograd.grad(total, leaves)]


@pytest.mark.parametrize("days", [1, 17, 257, 700])
def test_blocks_of_time_hold_for_stiff_paths_and_long_gaps(dtype, days):
    mu, phi, sigma, shift, precision, epsilon = path_inputs(days, 9)
    sigma[:3] = torch.tensor([0, 2**-13, 4])
    phi[1:5] = torch.tensor([1 - 2**-10, 0, -0.875, 1 - 2**-10])
    shift[20:200, 4] = precision[20:200, 4] = 0
    inputs = [mu, phi, sigma, shift, precision, epsilon]
    results, _ = in_both_orders(lambda: draw_and_gradients([x.to(dtype) for x in inputs]))
    with ops.use_backend("torch"):
        assert_near(results, draw_and_gradients(inputs), dtype)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("linear", [False, True])
def test_recurrences_in_blocks_of_time(backward, linear):
    b, a, c = noise(3, 300, 5).abs()
    arguments = b, (3 * a).tanh(), c[:0] if linear else c / 100, backward
    results, _ = in_both_orders(lambda: torch.ops.torchfsv.recurrence(*arguments))
    assert_near(results, TWINS["recurrence"](*arguments), torch.float64)


@pytest.mark.parametrize(("assets", "factors", "threads"), [(3, 0, 1), (70, 12, 4), (260, 3, 32)])
def test_a_days_components_are_split(dtype, assets, factors, threads):
    inputs = panel_inputs(5, assets, factors)
    results, (forward, _) = in_both_orders(
        lambda: ops.gaussian_likelihood(*(x.to(dtype) for x in inputs))
    )
    assert forward.threads_per_task == threads
    with ops.use_backend("torch"):
        assert_near(results, ops.gaussian_likelihood(*inputs), dtype)


def test_a_long_panel_has_smaller_teams():
    with ops.use_backend("scalar"), gpu_on_host(order=0) as launches:
        ops.gaussian_likelihood(*panel_inputs(5000, 260, 1))
    assert (launches[0].threads_per_task, launches[0].threads) == (8, 40_000)


def test_one_launch_takes_up_to_eight_draws():
    *inputs, _ = path_inputs(40, 3)
    inputs.append(noise(11, 40, 3))
    results, launches = in_both_orders(lambda: ops.draw_path(*inputs))
    assert [launch.blocks for launch in launches] == [8, 3]
    with ops.use_backend("torch"):
        assert_near(results, ops.draw_path(*inputs), torch.float64)


def test_the_proposal_is_relayed_exactly_even_if_it_never_forgets():
    arguments = examples(300, 4)["fit_proposal"]
    _, phi, sigma, *_ = arguments[1]
    phi[0] = 0.9999
    sigma[0] = 0.001
    results, _ = in_both_orders(lambda: torch.ops.torchfsv.fit_proposal(*arguments))
    with ops.use_backend("scalar"):
        assert torch.equal(*results, *torch.ops.torchfsv.fit_proposal(*arguments))


FULL = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab(), rho=fsv.SpikeSlab())
MODELS = {
    "plain": fsv.FactorSV(1),
    "full": fsv.FactorSV(1, FULL, FULL, mean=fsv.AR(1), common_volatility=True),
}


def state_after_sweeps(model, days, assets, states, loadings="auto"):
    """Return a function that gives a chain's arrays after a sweep of warm-up and another."""
    returns = market(days, assets).returns.copy()
    returns.iloc[:11, 0] = returns.iloc[15:17, 1] = float("nan")
    inputs = SweepInputs(make_problem(model, returns))
    plan = plan_sweep(inputs, states, 9 if STATE_SAMPLERS[states].particles else None, loadings)
    start = starting_point(inputs, chains=1, seed=0, given=None)
    start.needs_double = True

    def run():
        sampler = Sampler(inputs, plan, start, seed=0, warmup=1, device=CPU)
        sampler.opening_sweeps = 0
        sampler.sweep()
        sampler.sweep()
        return {name: x for name, x in sampler.arrays.items() if "work" not in name}

    return run


def assert_sweeps_agree(run):
    """Sweeps have no twins. The vector code stands in, and the Geweke test holds that."""
    results, launches = in_both_orders(run)
    torch.testing.assert_close(results, run(), rtol=1e-8, atol=1e-8, equal_nan=True)
    return {launch.kernel: launch.threads_per_task for launch in launches}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("states", STATE_SAMPLERS)
def test_sweeps_with_their_days_split(model, states):
    days = 70 if STATE_SAMPLERS[states].particles else 270
    threads = assert_sweeps_agree(state_after_sweeps(MODELS[model], days, 3, states))
    assert threads["ProcessStep"] == threads["GramStep"] >= 8


def test_sweeps_with_their_components_split():
    run = state_after_sweeps(MODELS["full"], 70, 16, "mixture", loadings="marginal")
    threads = assert_sweeps_agree(run)
    assert (threads["FactorStep"], threads["MarginalStep"]) == (2, 128)


def test_the_main_kernels_fill_a_card_on_a_panel_of_the_benchmarks_size():
    with gpu_on_host() as launches:
        draw_and_gradients([*path_inputs(1000, 104)[:-1], noise(2, 1000, 104)])
        returns, loadings, log_variance = panel_inputs(1000, 100, 4)
        ops.gaussian_likelihood(returns, loadings, log_variance.expand(2, -1, -1))
    threads = {launch.kernel: launch.threads for launch in launches}
    assert set(threads) == {"PathForward", "PathBackward", "GaussianForward", "GaussianBackward"}
    assert min(threads.values()) >= 4000
