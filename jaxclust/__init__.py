"""Bayesian clustering models on JAX."""

from jaxclust import _startup

with _startup.garbage_collection_paused():
    from jaxclust.data.files import read_table
    from jaxclust.errors import ConvergenceWarning, DataWarning, InputError, SamplingError
    from jaxclust.fit import Fit, load
    from jaxclust.inference import compose
    from jaxclust.inference.cross_validation import cross_validate
    from jaxclust.inference.sample import extend, sample, sample_many
    from jaxclust.inference.sweep import sweep
    from jaxclust.models.bareb.fit import BAREBFit
    from jaxclust.models.bareb.model import BAREB
    from jaxclust.models.ppmx.gap_times.fit import GapTimesFit
    from jaxclust.models.ppmx.gap_times.model import GapTimes
    from jaxclust.models.ppmx.gap_times.subgroups import model as _gap_time_subgroups  # noqa: F401
    from jaxclust.models.ppmx.regression.fit import PPMxFit
    from jaxclust.models.ppmx.regression.model import PPMx
    from jaxclust.models.ppmx.regression.subgroups import model as _regression_subgroups  # noqa: F401
    from jaxclust.models.protocol import Model
    from jaxclust.models.rpc.classes import model as _latent_classes  # noqa: F401
    from jaxclust.models.rpc.fit import RPCFit
    from jaxclust.models.rpc.model import RPC
    from jaxclust.numerics.fusion import jit

__all__ = [
    "BAREB",
    "BAREBFit",
    "RPC",
    "RPCFit",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "GapTimes",
    "GapTimesFit",
    "InputError",
    "Model",
    "PPMx",
    "PPMxFit",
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
