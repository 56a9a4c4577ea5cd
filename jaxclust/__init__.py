"""Bayesian clustering models on JAX."""

from jaxclust.errors import ConvergenceWarning, DataWarning, InputError, SamplingError
from jaxclust.inference.sample import sample, sample_many
from jaxclust.models.bareb.model import BAREB
from jaxclust.models.protocol import Model
from jaxclust.numerics.fusion import jit
from jaxclust.posterior.fit import Fit
from jaxclust.posterior.storage import load

__all__ = [
    "BAREB",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "Model",
    "SamplingError",
    "jit",
    "load",
    "sample",
    "sample_many",
]
