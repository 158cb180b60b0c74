"""The scale of the latent factors' loadings, and the q of the known regressors' coefficients."""

import torch
from torch import Tensor, nn

from torchfsv.inference import FactorAnalysis, StandardisedRegression
from torchfsv.variational._gaussians import LowRankGaussian


class LoadingsMap(nn.Module):
    """From a draw of the standardised loadings to the model's.

    The likelihood cannot tell larger loadings from a smaller factor, and a q that holds the two
    independent cannot follow that ridge. So if `anchored`, one entry of each column stays at its
    starting value, and the model's column is the drawn one times exp(level / 2), where the level is
    the mean of the factor's log-variance. A column with a loading fixed at 1 has that form already.
    """

    unit: Tensor
    power: Tensor
    exponent: Tensor

    def __init__(
        self, layout: StandardisedRegression, static: FactorAnalysis, anchored: bool
    ) -> None:
        super().__init__()
        structure, scale = layout.structure, layout.problem.scale
        start, sd = static.loadings.clone(), static.sd.clone()
        free, columns = sd > 0, torch.arange(start.shape[1])
        rows, ones = (start.abs() / sd).where(free, -1).argmax(0), columns < len(structure.anchors)
        rows[ones] = torch.tensor(structure.anchors, dtype=torch.long)
        start[:, ones & (start[rows, columns] < 0)] *= -1
        anchors = start[rows, columns]
        anchors = anchors.abs().maximum(sd[rows, columns]).copysign(anchors)
        self.levels = free.any(0) & ~ones & anchored
        """The factors whose level belongs to the loadings."""
        held = ones | self.levels
        start[rows[held], columns[held]], sd[rows[held], columns[held]] = anchors[held], 0
        self.start, self.sd = start, sd
        """For q. The sd is 0 where an entry is not drawn."""
        self.divisor = (scale[rows] * anchors).where(ones, 1)
        """The unit of each factor."""
        self.free = free & ~structure.ones[:, layout.observed :]
        unit, exponent = scale[:, None] / self.divisor, self.levels.double() / 2
        # The Jacobian, from the level and the other entries to the model's column.
        self.constant = float(
            unit.log()[self.free].sum() + (anchors[self.levels].abs() / 2).log().sum()
        )
        for name, x in {
            "unit": unit,
            "exponent": exponent,
            "power": exponent * free.sum(0),
        }.items():
            self.register_buffer(name, x, persistent=False)

    def forward(self, draw: Tensor, level: Tensor) -> Tensor:
        return draw * self.unit * (self.exponent * level).exp().unsqueeze(-2)

    def log_jacobian(self, level: Tensor) -> Tensor:
        """Summed over a batch, less `constant` for each draw."""
        return (self.power * level).sum()


class Coefficients(nn.Module):
    """Of the observed factors, the covariates and the lags, (assets, regressors), standardised.

    q is on coordinates that make each asset's regressors roughly uncorrelated.
    """

    start: Tensor
    root: Tensor
    unit: Tensor

    def __init__(
        self,
        layout: StandardisedRegression,
        start: Tensor,
        products: Tensor,
        static: FactorAnalysis,
        count: Tensor,
    ) -> None:
        super().__init__()
        known, free = layout.known, layout.free[:, layout.known]
        both = free[:, :, None] & free[:, None]
        prior = layout.prior_precision[:, known][:, :, known] * both
        data = products[:, known][:, :, known] / static.variance[:, None, None]
        identity = torch.eye(free.shape[1], dtype=data.dtype)
        lower = torch.linalg.cholesky(data + prior + identity)
        root = torch.linalg.solve_triangular(lower.mT, identity, upper=True) * both
        data_sd = (static.variance / count).sqrt()
        sd = data_sd[:, None] * (root * (data @ root)).sum(1).clamp(min=1e-6).sqrt()
        basis = static.loadings / count.max().sqrt()
        self.q = LowRankGaussian(0 * sd, sd * free, basis, data_sd)
        self.register_buffer("start", start[:, known])
        self.register_buffer("root", root / sd[:, None])
        self.register_buffer("unit", layout.unit[:, known], persistent=False)
        volume = (self.root.diagonal(0, 1, 2) * self.unit)[free].log().sum()
        self.constant, self.free = self.q.constant + float(volume), free

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The draws, and the sum of their log volumes."""
        standard, log_volume = self.q(noise)
        return self.start + (self.root * standard.unsqueeze(-2)).sum(-1), log_volume.sum()
