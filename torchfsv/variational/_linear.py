"""The scale of the latent factors' loadings, and the q of the known regressors' coefficients."""

import torch
from torch import Tensor, nn

from torchfsv.inference import FactorAnalysis, StandardisedRegression
from torchfsv.variational._gaussians import LowRankGaussian
from torchfsv.variational._start import Start


class LoadingsMap(nn.Module):
    """Maps a draw of the standardised loadings to the model's.

    The likelihood cannot tell larger loadings from a smaller factor, and a q that holds the two
    independent cannot follow that ridge. So if `anchored`, one entry of each column stays at its
    starting value, and the model's column is the drawn one times exp(level / 2), where the level is
    the mean of the factor's log-variance. A column with a loading fixed at 1 has that form already.

    Attributes:
        start: (assets, latent factors): the first mean of q.
        sd: the first sd of q, which is 0 where an entry is not drawn.
        free: where the model's loadings have a prior.
        carries_scale: (latent factors): those whose level is the scale of their loadings.
        factor_unit: (latent factors): turns a standardised factor into the user's.
        unit: (assets, latent factors): turns a standardised loading into the user's.
        exponent: (latent factors): 1/2 where the level carries the scale, and else 0.
        power: `exponent` times the number of a column's entries that grow with the level.
        constant: the part of the log Jacobian that `log_jacobian` leaves out.
    """

    unit: Tensor
    exponent: Tensor
    power: Tensor

    def __init__(
        self, regression: StandardisedRegression, analysis: FactorAnalysis, anchored: bool
    ) -> None:
        super().__init__()
        structure = regression.structure
        scale = regression.problem.scale
        estimated = analysis.sd > 0
        columns = torch.arange(estimated.shape[1], device=estimated.device)
        has_unit_loading = columns < len(structure.anchors)
        self.free = estimated & ~structure.ones[:, regression.observed :]
        self.carries_scale = estimated.any(0) & ~has_unit_loading & anchored

        # A column's anchor is its loading that is fixed at 1, or else the one furthest from 0.
        anchor_rows = (analysis.loadings.abs() / analysis.sd).where(estimated, -1).argmax(0)
        anchor_rows[has_unit_loading] = anchor_rows.new_tensor(structure.anchors)
        self.start = analysis.loadings.clone()
        self.sd = analysis.sd.clone()
        anchors = self._hold_anchors(anchor_rows, has_unit_loading)

        self.factor_unit = (scale[anchor_rows] * anchors).where(has_unit_loading, 1)
        self.register_buffer("unit", scale[:, None] / self.factor_unit, persistent=False)
        self.register_buffer("exponent", self.carries_scale.double() / 2, persistent=False)
        self.register_buffer("power", self.exponent * estimated.sum(0), persistent=False)
        of_anchors = (anchors[self.carries_scale].abs() / 2).log().sum()
        self.constant = float(self.unit.log()[self.free].sum() + of_anchors)

    def forward(self, draw: Tensor, level: Tensor) -> Tensor:
        """Return draw unit exp(exponent level): the model's loadings, in the user's units."""
        return draw * self.unit * (self.exponent * level).exp().unsqueeze(-2)

    def log_jacobian(self, level: Tensor) -> Tensor:
        """Return the log Jacobian from the level and the drawn entries to the model's columns.

        It is summed over a batch, less `constant` for each draw.
        """
        return (self.power * level).sum()

    def _hold_anchors(self, rows: Tensor, has_unit_loading: Tensor) -> Tensor:
        """Fix the anchors that set a column's scale, and return the value of every anchor.

        Each lies at least one sd from 0, and one that stands for a loading of 1 is positive.
        """
        columns = torch.arange(len(rows), device=rows.device)
        self.start[:, has_unit_loading & (self.start[rows, columns] < 0)] *= -1
        estimates = self.start[rows, columns]
        anchors = estimates.abs().maximum(self.sd[rows, columns]).copysign(estimates)
        held = has_unit_loading | self.carries_scale
        self.start[rows[held], columns[held]] = anchors[held]
        self.sd[rows[held], columns[held]] = 0
        return anchors


class Coefficients(nn.Module):
    """The q of the standardised coefficients of the observed factors, the covariates and the lags.

    They are (assets, regressors). An asset's row is start + root x, where x is drawn from `q`, and
    `root` makes the asset's regressors roughly uncorrelated.
    """

    start: Tensor
    root: Tensor

    def __init__(self, start: Start) -> None:
        super().__init__()
        known = start.regression.known
        free = start.regression.free[:, known]
        analysis = start.factor_analysis
        data_precision = start.products[:, known][:, :, known] / analysis.variance[:, None, None]
        prior_precision = start.regression.prior_precision[:, known][:, :, known]
        root = _covariance_root(data_precision, prior_precision, free)

        share_of_data = (root * (data_precision @ root)).sum(1).clamp(min=1e-6)
        sd = start.data_sd[:, None] * share_of_data.sqrt()
        basis = analysis.loadings / start.day_counts.max().sqrt()
        self.q = LowRankGaussian(0 * sd, sd * free, basis, start.data_sd)
        self.register_buffer("start", start.coefficients[:, known])
        self.register_buffer("root", root / sd[:, None])

        unit = start.regression.unit[:, known]
        log_jacobian = (self.root.diagonal(0, 1, 2) * unit)[free].log().sum()
        self.constant = self.q.constant + float(log_jacobian)

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the draws, (draws, assets, regressors), and the sum of their log volumes."""
        standard, log_volume = self.q(noise)
        return self.start + (self.root * standard.unsqueeze(-2)).sum(-1), log_volume.sum()


def _covariance_root(data_precision: Tensor, prior_precision: Tensor, free: Tensor) -> Tensor:
    """Return each asset's triangular R with R R' = (data + prior + I)⁻¹, or 0 where not `free`."""
    both_free = free[:, :, None] & free[:, None]
    identity = torch.eye(free.shape[1], dtype=data_precision.dtype, device=free.device)
    lower = torch.linalg.cholesky(data_precision + prior_precision * both_free + identity)
    return torch.linalg.solve_triangular(lower.mT, identity, upper=True) * both_free
