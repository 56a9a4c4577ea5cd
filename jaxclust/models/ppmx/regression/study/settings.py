"""The regression model's priors, and the defaults that follow the data's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, TypedDict

import numpy as np
from scipy.special import ndtri

from jaxclust.data.messages import show
from jaxclust.data.scales import describe_offset
from jaxclust.data.settings import finite_array
from jaxclust.data.types import Values
from jaxclust.errors import InputError
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import Pair, inverse_gamma_prior
from jaxclust.models.options import Default
from jaxclust.models.ppmx.regression.sampler.state import Data, Incomplete, Priors
from jaxclust.models.ppmx.regression.study.dataset import Study
from jaxclust.models.ppmx.regression.study.response import checked_transform, require_positive
from jaxclust.models.ppmx.sampler.conjugate import UnitVariance, VariancePrior
from jaxclust.models.ppmx.sampler.hierarchy import Hyperprior
from jaxclust.models.ppmx.sampler.partition import prepare_partition
from jaxclust.models.ppmx.sampler.prior import (
    REGRESSION_PRIORS,
    PartitionOptions,
    PartitionSettings,
    SharedOptions,
    VarianceOptions,
    regression_priors,
)
from jaxclust.models.ppmx.study.missing_priors import missing_priors, of_columns
from jaxclust.priors.normal import Normal

# The paper's 1/κ₀, here for standardised covariates.
_VARIANCE_FACTOR = 100.0
# A cluster is expected to leave this share of the variance that one regression for all leaves.
_RESIDUAL_SHARE = 0.1
# The prior sd of the shared mean of standardised coefficients, on the probit scale.
_PROBIT_SD = 1.0


class ResponseOptions(TypedDict, total=False):
    """The options of `PPMx` that describe the response."""

    family: Annotated[Literal["gaussian", "ordinal", "binary", "binomial"], Default("gaussian")]
    transform: Literal["log"] | None


class RegressionOptions(PartitionOptions, ResponseOptions, total=False):
    """The options of `PPMx` without `n_clusters`."""

    beta_mean: Values | None
    beta_variance: Values | None
    sigma2_prior: Pair


class SubgroupOptions(SharedOptions, VarianceOptions, ResponseOptions, total=False):
    """The options of `PPMx` with `n_clusters`."""

    n_clusters: int | None
    common: Sequence[str] | None
    smooth: Sequence[str] | bool | None


class PPMxOptions(RegressionOptions, SubgroupOptions):
    """All keyword options of `PPMx`, which documents them."""


class Settings(PartitionSettings, options=RegressionOptions): ...


PRIOR_OPTIONS = ("beta_mean", "beta_variance", "sigma2_prior")


def prepare(study: Study, settings: Settings) -> Prepared:
    return transformed(_prepare, study, settings)


def transformed(lay_out: Callable[[Study, Any], Prepared], study: Study, settings: Any) -> Prepared:
    """Call `lay_out` with the response on the scale that `settings.transform` asks for."""
    if checked_transform(settings.transform, study.levels) is None:
        return lay_out(study, settings)
    require_positive(study.y, study.ids, study.response)
    data, priors, options, filled = lay_out(replace(study, y=np.log(study.y)), settings)
    data = data._replace(log_jacobian=-np.log(study.y))
    return Prepared(data, priors, options, filled.replace(transform="log"))


def _prepare(study: Study, settings: Settings) -> Prepared:
    covariates, partition, options, filled = prepare_partition(study.similarity_x, settings)
    x = study.filled.x if np.isnan(study.x).any() else study.x
    design = np.column_stack([np.ones(len(study.y)), x])
    size = design.shape[1]
    # Turns the coefficients of standardised covariates into those of the user's.
    to_units = np.diag(np.append(1, 1 / x.std(axis=0)))
    to_units[0, 1:] = -x.mean(axis=0) / x.std(axis=0)
    data = Data(study.y, design, covariates)  # type: ignore[arg-type]
    if options.learned:
        family = "ordinal" if study.levels else "gaussian"
        parts = _hierarchical(study, data, partition, to_units, settings)
        return Prepared(*parts, options, Settings(**filled, family=family))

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
    if not root.any() and settings.beta_variance is None:
        worst = int(np.argmax(np.abs(to_units[0, 1:])))
        raise InputError(describe_offset(x[:, worst], f"Covariate {show(study.x_names[worst])}"))
    if not root.any() or not np.allclose(variance, variance.T):
        raise InputError("beta_variance must be positive, or a positive definite matrix.")

    scale = _RESIDUAL_SHARE * _residual_variance(design @ to_units, study.y)
    sigma2 = inverse_gamma_prior(settings.sigma2_prior, "sigma2_prior", (2.0, scale))
    arrays: list[Any] = [mean, root]
    return Prepared(
        data,
        Priors(partition, arrays[0], arrays[1], VariancePrior(*sigma2)),
        options,
        Settings(**filled, beta_mean=mean, beta_variance=variance, sigma2_prior=sigma2),
    )


def _residual_variance(design: np.ndarray, y: np.ndarray) -> float:
    return max(np.var(y - design @ np.linalg.lstsq(design, y)[0]), 1e-6 * y.var())


def learned_priors(
    y: np.ndarray, standard: np.ndarray, n_levels: int, settings: Any
) -> tuple[float, Hyperprior, Normal | None]:
    """The intercept's centre, the shared prior, and that of an ordinal response's cutpoints.

    `standard` holds a column of ones and the standardised covariates.
    """
    size = standard.shape[1]
    if not n_levels:
        scale = _residual_variance(standard, y)
        return y.mean(), Hyperprior.of(size, y.std(), scale, settings=settings), None
    for name in ("sigma2_scale", "sigma2_shape"):
        if regression_priors(settings)[name] != REGRESSION_PRIORS[name]:
            raise InputError(f"An ordinal response's variance is fixed at 1. Leave {name} out.")
    counts = np.bincount(y.astype(int), minlength=n_levels) + 0.5
    cutpoints = ndtri(counts.cumsum()[:-1] / counts.sum())
    steps: Any = np.log(np.diff(cutpoints)), np.ones(n_levels - 2)
    return -cutpoints[0], Hyperprior.of(size, _PROBIT_SD, 1.0, settings=settings), Normal(*steps)


def _hierarchical(
    study: Study, data: Any, partition: Any, to_units: Any, settings: Settings
) -> tuple[Data, Priors]:
    size, standard = len(to_units), data.design @ to_units
    centre, hyperprior, log_steps = learned_priors(study.y, standard, len(study.levels), settings)
    noise: Any = hyperprior.shape, np.asarray(1.0)
    parts: dict[str, Any] = {
        "to_standard": np.linalg.inv(to_units),
        "log_steps": log_steps,
        "sigma2": (UnitVariance if study.levels else VariancePrior)(*noise),
    }
    if (incomplete := np.isnan(study.x).any(axis=0)).any():
        priors = of_columns(missing_priors(study.x, study.encoder, study.imputer), incomplete)
        spread: Any = study.filled.spread[:, incomplete]
        data = data._replace(incomplete=Incomplete(priors, spread))
        parts["incomplete_columns"] = np.eye(size)[1:][incomplete]
    mean: Any = np.append(centre, np.zeros(size - 1))
    return data, Priors(partition, mean, to_units, hyperprior=hyperprior, **parts)


def _numbers(value: object, name: str, shapes: list[tuple[int, ...]]) -> np.ndarray:
    if (numbers := finite_array(value)).shape not in shapes:
        raise InputError(
            f"{name} must be one finite number, or have an entry for each of the {shapes[1][0]} "
            f"coefficients, the intercept first; not {value!r}."
        )
    return numbers
