"""The regression model's priors, and the defaults that follow the data's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxclust.errors import InputError
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import inverse_gamma_prior
from jaxclust.models.ppmx.conjugate import VariancePrior
from jaxclust.models.ppmx.prior import PartitionSettings, prepare_partition
from jaxclust.models.ppmx.regression.state import Data, Priors
from jaxclust.models.ppmx.regression.study import Study

# The paper's 1/κ₀, here for standardised covariates.
_VARIANCE_FACTOR = 100.0
# A cluster is expected to leave this share of the variance that one regression for all leaves.
_RESIDUAL_SHARE = 0.1


@dataclass(frozen=True)
class Settings(PartitionSettings):
    """The keyword options of `PPMx`, which documents them."""

    beta_mean: Any = None
    beta_variance: Any = None
    sigma2_prior: Any = None


def prepare(study: Study, settings: Settings) -> Prepared:
    covariates, partition, options, filled = prepare_partition(study.guide, settings)
    design = np.column_stack([np.ones(len(study.y)), study.x])
    size = design.shape[1]
    # Turns the coefficients of standardised covariates into those of the user's.
    to_units = np.diag(np.append(1, 1 / study.x.std(axis=0)))
    to_units[0, 1:] = -study.x.mean(axis=0) / study.x.std(axis=0)

    mean = np.append(study.y.mean(), np.zeros(size - 1))
    if settings.beta_mean is not None:
        mean = _numbers(settings.beta_mean, "beta_mean", [(), (size,)]) * np.ones(size)
    variance = _VARIANCE_FACTOR * to_units @ to_units.T
    if settings.beta_variance is not None:
        variance = _numbers(settings.beta_variance, "beta_variance", [(), (size,), (size, size)])
        variance = variance if variance.ndim == 2 else variance * np.eye(size)
    try:
        root = np.linalg.cholesky(variance)
    except np.linalg.LinAlgError:
        root = np.zeros_like(variance)
    if not root.any() or not np.allclose(variance, variance.T):
        raise InputError("beta_variance must be positive, or a positive definite matrix.")

    standard = design @ to_units
    residuals = study.y - standard @ np.linalg.lstsq(standard, study.y)[0]
    scale = _RESIDUAL_SHARE * max(residuals.var(), 1e-6 * study.y.var())
    sigma2 = inverse_gamma_prior(settings.sigma2_prior, "sigma2_prior", (2.0, scale))
    arrays: list[Any] = [study.y, design, mean, root]
    return Prepared(
        Data(arrays[0], arrays[1], covariates),
        Priors(partition, arrays[2], arrays[3], VariancePrior(*sigma2)),
        options,
        Settings(**filled, beta_mean=mean, beta_variance=variance, sigma2_prior=sigma2),
    )


def _numbers(value: Any, name: str, shapes: list[tuple[int, ...]]) -> np.ndarray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.shape not in shapes or not np.isfinite(numbers).all():
        raise InputError(
            f"{name} must be one finite number, or have an entry for each of the {shapes[1][0]} "
            f"coefficients, the intercept first; not {value!r}."
        )
    return numbers
