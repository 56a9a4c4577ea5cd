"""Bayesian clustering models on JAX."""

from jaxclust.data.files import read_table
from jaxclust.errors import ConvergenceWarning, DataWarning, InputError, SamplingError
from jaxclust.inference import compose
from jaxclust.inference.cross_validation import cross_validate
from jaxclust.inference.sample import extend, sample, sample_many
from jaxclust.inference.sweep import sweep
from jaxclust.models.bareb.model import BAREB
from jaxclust.models.ppmx.gap_times.model import GapTimes
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.protocol import Model
from jaxclust.models.rpc.model import RPC
from jaxclust.numerics.fusion import jit
from jaxclust.posterior.fit import Fit
from jaxclust.posterior.storage import load

__all__ = [
    "BAREB",
    "RPC",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "GapTimes",
    "InputError",
    "Model",
    "PPMx",
    "SamplingError",
    "compose",
    "cross_validate",
    "extend",
    "jit",
    "load",
    "read_table",
    "sample",
    "sample_many",
    "sweep",
]
