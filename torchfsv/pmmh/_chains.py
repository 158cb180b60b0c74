"""The chains of PMMH: one iteration, and what warm-up tunes."""

import math

import torch
from torch import Generator, Tensor

from torchfsv._utils import random_stream, stream_key
from torchfsv.pmmh._settings import PMMH
from torchfsv.pmmh._space import Space
from torchfsv.pmmh._targets import Target

_ACCEPTANCE = 0.15
_REVIEW_EVERY = 50
_FEWEST_PARTICLES, _FIRST_PARTICLES, _MOST_PARTICLES = 16, 64, 4096
_REPLICATES = 32


class Chains:
    """`arrays` is the whole state. Its axes start with (chains, blocks), or with (blocks).

    A proposal is a step of an autoregression that leaves a multivariate t unchanged (Grumitt,
    Karamanis and Seljak, 2024), and warm-up fits that t to the chains. A short step is a random
    walk, and one of length 1 is an independent draw.
    """

    def __init__(self, target: Target, space: Space, method: PMMH, seed: int) -> None:
        self._target, self._space, self._method, self._seed = target, space, method, seed
        centre, self._sd = space.start(target.guesses())
        shape, self._nu = (method.chains, *centre.shape), space.size + 4
        self._root_size = math.sqrt(max(space.size, 1))
        self.arrays = {
            "x": centre + self._sd * _normal(shape, random_stream(seed, "start")),
            "centre": centre,
            "root": self._sd.diag_embed(),
            "step": centre.new_full(shape[1:2], min(1, 2 / self._root_size)),
            "particles": torch.tensor(method.particles or _FIRST_PARTICLES),
            "variance": centre.new_zeros(()),
            "accepted": centre.new_zeros(shape[:2]),
            "history": centre.new_zeros(method.warmup, *shape),
        }

    @property
    def particles(self) -> int:
        return int(self.arrays["particles"])

    def advance(self, iteration: int) -> None:
        arrays, warmup = self.arrays, self._method.warmup
        generator = random_stream(self._seed, f"iteration {iteration}")
        if iteration in (0, warmup // 8, warmup // 4, warmup // 2, warmup):
            self._review_particles(iteration, generator)
        x, correction = self._propose(generator)
        density, state = self._estimate(x, generator)
        ratio = (density - arrays["density"] + correction).nan_to_num(-math.inf)
        accepted = torch.rand(ratio.shape, generator=generator, dtype=ratio.dtype).log() < ratio
        arrays["density"] = density.where(accepted, arrays["density"])
        for name, value in {"x": x, "state": state}.items():
            arrays[name] = value.where(accepted[..., None], arrays[name])
        arrays["accepted"] += accepted
        if iteration < warmup:
            arrays["history"][iteration] = arrays["x"]
            gain = (ratio.clamp(max=0).exp().mean(0) - _ACCEPTANCE) / 20
            # A sticky chain is no reason for tiny steps (Sherlock and others, 2015).
            arrays["step"] = (arrays["step"] * gain.exp()).clamp(1 / self._root_size, 1)
            if (iteration + 1) % _REVIEW_EVERY == 0:
                self._fit_proposal(arrays["history"][iteration // 3 : iteration + 1])

    def _propose(self, generator: Generator) -> tuple[Tensor, Tensor]:
        """The proposal, and its part of the log acceptance ratio."""
        x, centre, root, step = (self.arrays[name] for name in ("x", "centre", "root", "step"))
        old = torch.linalg.solve_triangular(root, (x - centre)[..., None], upper=False)[..., 0]
        power, before = (self._nu + x.shape[2]) / 2, self._nu + old.square().sum(2)
        width = step * (before / (2 * torch._standard_gamma(0 * before + power, generator))).sqrt()
        new = (1 - step**2).sqrt()[:, None] * old + width[..., None] * _normal(x.shape, generator)
        correction = power * ((self._nu + new.square().sum(2)) / before).log()
        return centre + (root @ new[..., None])[..., 0], correction

    def _estimate(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """The log posterior by the mean of the filters, and one's state, drawn by its weight."""
        values, filters = self._space.values(x), self._method.filters
        prior = self._space.log_prior(x, values).sum(2)
        if filters > 1:
            values = {name: x.repeat_interleave(filters, 0) for name, x in values.items()}
        noise = stream_key(int(torch.randint(2**62, (), generator=generator)), "filters")
        logs, states = self._target.estimate(values, self.particles, noise)
        logs = logs.nan_to_num(-1e300, -1e300, -1e300).unflatten(0, (-1, filters))
        gumbel = -torch.empty_like(logs).exponential_(generator=generator).log()
        chosen = (logs + gumbel).argmax(1, keepdim=True)[..., None]
        state = states.unflatten(0, (-1, filters)).take_along_dim(chosen, 1)[:, 0]
        return (prior + logs.logsumexp(1) - math.log(filters)).nan_to_num(
            -1e300, -1e300, -1e300
        ), state

    def _fit_proposal(self, history: Tensor) -> None:
        """The first guess counts for a few draws, and each accepted move for part of one."""
        size, points = history.shape[3], history.flatten(0, 1).transpose(0, 1)
        moves = (history[1:] != history[:-1]).any(3).sum((0, 1))
        worth = (moves * self.arrays["step"] ** 2 / 4)[:, None, None]
        centred = points - (centre := points.mean(1))[:, None]
        sample = centred.mT @ centred / points.shape[1]
        own = (worth[..., 0] * sample.diagonal(0, 1, 2) + 3 * self._sd**2) / (worth[..., 0] + 3)
        covariance = (worth * sample + size * own.diag_embed()) / (worth + size)
        self.arrays |= {"centre": centre, "root": torch.linalg.cholesky(covariance)}

    def _review_particles(self, iteration: int, generator: Generator) -> None:
        """Measures the estimates' variance, which is best near 1 (Doucet and others, 2015)."""
        arrays, method = self.arrays, self._method
        tuning = iteration < method.warmup or not iteration
        for _ in range(3):
            repeats = max(4, _REPLICATES // method.chains)
            logs = torch.stack([self._estimate(arrays["x"], generator)[0] for _ in range(repeats)])
            arrays["variance"] = logs.var(0).nanmean(0).nan_to_num(1e300).max()
            if method.particles is not None or not tuning:
                break
            before = self.particles
            wanted = 16 * math.ceil(before * float(arrays["variance"].clamp(0.25, 4)) / 16)
            arrays["particles"].fill_(min(max(wanted, _FEWEST_PARTICLES), _MOST_PARTICLES))
            if before / 2 < self.particles < 2 * before:
                break
        if tuning:
            arrays["density"], arrays["state"] = self._estimate(arrays["x"], generator)


def _normal(shape: tuple[int, ...], generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)
