"""Differentiable operators over the compiled kernels, each with a plain-torch twin."""

from torchfsv.ops._backend import backend, backends, use_backend
from torchfsv.ops._gaussian import GaussianLikelihood, gaussian_likelihood
from torchfsv.ops._path import PathDraw, draw_path

__all__ = [
    "GaussianLikelihood",
    "PathDraw",
    "backend",
    "backends",
    "draw_path",
    "gaussian_likelihood",
    "use_backend",
]
