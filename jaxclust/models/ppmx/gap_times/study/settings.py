"""The gap-time model's priors, and the layout of its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, TypedDict

import jax
import numpy as np

from jaxclust.data.settings import finite_number, flag, integer_in_range, positive_number
from jaxclust.models.configured import Prepared
from jaxclust.models.hyperparameters import (
    NormalPrior,
    Pair,
    inverse_gamma_prior,
    normal_prior,
    pair,
)
from jaxclust.models.options import Default
from jaxclust.models.ppmx.gap_times.sampler.state import Data, Priors
from jaxclust.models.ppmx.gap_times.study.censored import censored_moments
from jaxclust.models.ppmx.gap_times.study.dataset import Study
from jaxclust.models.ppmx.sampler import masking
from jaxclust.models.ppmx.sampler.conjugate import VariancePrior
from jaxclust.models.ppmx.sampler.hierarchy import Hyperprior
from jaxclust.models.ppmx.sampler.partition import prepare_partition
from jaxclust.models.ppmx.sampler.prior import (
    PartitionOptions,
    PartitionSettings,
    SharedOptions,
    regression_priors,
)
from jaxclust.models.ppmx.study.missing_priors import missing_priors
from jaxclust.numerics.sizes import padded_size
from jaxclust.priors.normal import Normal


class GapOptions(TypedDict, total=False):
    """The options of `GapTimes` that describe the gaps."""

    distinct_gaps: Annotated[int, Default(21)]
    log_gap_moments: Pair


class PriorOptions(PartitionOptions, GapOptions, total=False):
    """The options of `GapTimes` without `n_clusters`."""

    standardise: Annotated[bool, Default(True)]
    alpha_prior: Pair
    psi_prior: Annotated[Pair, Default((0.0, 5.0))]
    sigma2_prior: Annotated[Pair, Default((2.0, 1.0))]
    beta_prior: NormalPrior
    xi2_prior: Annotated[Pair, Default((2.0, 1.0))]


class SubgroupOptions(SharedOptions, GapOptions, total=False):
    """The options of `GapTimes` with `n_clusters`."""

    n_clusters: int | None
    cluster_specific: Sequence[str] | None


class GapTimesOptions(PriorOptions, SubgroupOptions):
    """All keyword options of `GapTimes`, which documents them."""


class Settings(PartitionSettings, options=PriorOptions):
    # The paper's cohesion for gap times differs from that for its regression.
    kappa = 0.5
    sigma = 0.15


PRIOR_OPTIONS = (
    "standardise",
    "alpha_prior",
    "psi_prior",
    "sigma2_prior",
    "beta_prior",
    "xi2_prior",
)
# The prior mean of the variance of a gap's own coefficient, as a share of that of the log gaps.
GAP_COEFFICIENT_SHARE = 0.1
# Below this number of gaps, compiling another program costs more than sampling more padding.
_FEW_GAPS = 2048


def prepare(study: Study, settings: Settings) -> Prepared:
    covariates, partition, options, filled = prepare_partition(study.similarity_x, settings)
    standardise = options.learned or flag(settings.standardise, "standardise")
    data, distinct = lay_out(study, covariates, settings.distinct_gaps, centred=standardise)
    options = options._replace(gap_numbers=distinct)
    filled["log_gap_moments"] = mean, sd = log_gap_moments(study, settings.log_gap_moments)
    x_sd, w_sd = (spreads(values) ** standardise for values in (study.fill(study.x)[0], study.w))

    if options.learned:
        filled |= dict.fromkeys(PRIOR_OPTIONS) | {"distinct_gaps": distinct}
        priors = _hierarchical(partition, settings, mean, sd, x_sd, w_sd, study.w.mean(axis=0))
        return Prepared(data, priors, options, Settings(**filled))

    alpha = (mean * standardise, 5.0)
    alpha = _location(
        alpha if settings.alpha_prior is None else settings.alpha_prior, "alpha_prior"
    )
    psi = _location(settings.psi_prior, "psi_prior")
    location: Any = np.array([alpha[0], psi[0]]), np.sqrt([alpha[1], psi[1]])
    sigma2 = inverse_gamma_prior(settings.sigma2_prior, "sigma2_prior", (2.0, 1.0))
    beta = normal_prior(settings.beta_prior, "beta_prior", (0.0, 1 / x_sd))
    xi2 = inverse_gamma_prior(settings.xi2_prior, "xi2_prior", (2.0, 1.0))
    priors = Priors(
        partition,
        Normal(*location),
        VariancePrior(*sigma2),
        Normal(*beta),
        VariancePrior(xi2[0], xi2[1] / w_sd**2),
    )
    filled |= {"standardise": standardise, "distinct_gaps": distinct, "xi2_prior": xi2}
    filled |= {"alpha_prior": alpha, "psi_prior": psi, "sigma2_prior": sigma2, "beta_prior": beta}
    return Prepared(data, priors, options, Settings(**filled))


def lay_out(
    study: Study, covariates: Any, distinct_gaps: object, *, centred: bool
) -> tuple[Data, int]:
    """The kernel's data, and the number of gaps that have separate coefficients."""
    distinct = min(integer_in_range(distinct_gaps, "distinct_gaps"), int(study.number.max()) + 1)
    log_gaps, order = np.log(study.gap), np.argsort(study.censored, kind="stable")
    x, missing = study.fill(study.x)[0], None
    if np.isnan(study.x).any():
        missing = missing_priors(study.x, study.fixed.encoder, study.imputer)
    centre = x.mean(axis=0) * centred
    arrays: tuple[Any, ...] = (
        log_gaps[~study.censored],
        log_gaps[study.censored],
        study.subject[order].astype(np.int32),
        np.minimum(study.number[order], distinct - 1).astype(np.int32),
        study.w[order],
        x - centre,
        centre,
        covariates,
        None,
        missing,
    )
    return Data(*arrays), distinct


def spreads(values: Any) -> np.ndarray:
    """The standard deviation of each column, and 1 for a constant one."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def log_gap_moments(study: Study, given: object) -> tuple[float, float]:
    """The mean and the standard deviation of the log gaps, which the default priors follow."""
    if given is None:
        return censored_moments(np.log(study.gap), study.censored)
    mean, sd = pair(given, "log_gap_moments", "mean, standard deviation")
    return (
        finite_number(mean, "The mean of log_gap_moments"),
        positive_number(sd, "The standard deviation of log_gap_moments"),
    )


def _hierarchical(
    partition: Any, settings: Settings, mean: float, sd: float, x_sd: Any, w_sd: Any, w_mean: Any
) -> Priors:
    """The default model's priors, whose scales are multiples of the log gaps' `sd`."""
    # ψ varies between clusters as freely as the intercept does.
    hyperprior = Hyperprior.of(2, 2 * sd, sd**2, n_levels=2, settings=settings)
    factor = regression_priors(settings)["beta_scale"]
    # The intercept is that at w = 0, so its prior must allow for the distance to the data.
    distance = np.array([sd * np.linalg.norm(w_mean / w_sd), 0]) * factor
    location: Any = np.array([mean, 0]), np.ones(2)
    sigma2: Any = hyperprior.shape, np.asarray(1.0)
    beta: Any = np.zeros_like(x_sd), factor * sd / x_sd
    xi2: Any = np.asarray(2.0), GAP_COEFFICIENT_SHARE * (sd / w_sd) ** 2
    shared = hyperprior._replace(mean_sd=np.hypot(hyperprior.mean_sd, 2 * distance))
    parts = Normal(*location), VariancePrior(*sigma2), Normal(*beta), VariancePrior(*xi2)
    return Priors(partition, *parts, shared)


def lay_out_part(whole: Data, part: Study, positions: np.ndarray, distinct: int) -> Data:
    """The data of some subjects, padded to the gaps of all: equal numbers have equal shapes."""
    n_complete, n_gaps = len(whole.log_complete), len(whole.subject)
    places = np.where(
        part.censored, n_complete + np.cumsum(part.censored), np.cumsum(~part.censored)
    )

    def padded(values: np.ndarray, filler: float = 0) -> Any:
        rows = np.full((n_gaps, *values.shape[1:]), filler, values.dtype)
        rows[places - 1] = values
        return rows

    # A typical length keeps the padding's latents out of the far tails.
    log_gaps = padded(np.log(part.gap), np.log(part.gap).mean())
    return Data(
        log_gaps[:n_complete],
        log_gaps[n_complete:],
        padded(part.subject.astype(np.int32)),
        padded(np.minimum(part.number, distinct - 1).astype(np.int32)),
        padded(part.w),
        whole.x[positions],
        whole.x_centre,
        jax.tree.map(lambda rows: rows[positions], whole.covariates),
        padded(np.ones(len(part.gap), bool)),
        jax.tree.map(lambda rows: rows[positions], whole.missing),
    )


def pad(data: Data, n_subjects: int) -> Data:
    """The data with masked subjects appended, and with gaps that are not `real` after each kind."""
    x, covariates, missing = masking.pad_rows((data.x, data.covariates, data.missing), n_subjects)
    real = np.ones(len(data.subject), bool) if data.real is None else data.real
    counts = len(data.log_complete), len(data.log_waited)
    places = np.repeat(np.cumsum(counts), [_padded_count(count) - count for count in counts])
    log_gaps = np.concatenate([data.log_complete, data.log_waited])
    # A typical length keeps the padding's latents out of the far tails.
    log_gaps = np.insert(log_gaps, places, log_gaps.mean())
    by_gap = (np.insert(a, places, 0, axis=0) for a in (data.subject, data.number, data.w, real))
    *indexed, real = by_gap
    mask = masking.padded_mask(data.mask, len(data.x), n_subjects)
    kinds = np.split(log_gaps, [_padded_count(counts[0])])
    parts: tuple[Any, ...] = *kinds, *indexed, x, data.x_centre, covariates, real, missing, mask
    return Data(*parts)


def _padded_count(n_gaps: int) -> int:
    """The padded number of gaps. It varies between studies, so small ones get coarse steps."""
    size = padded_size(n_gaps) if n_gaps else 0
    step = 1 << max(size.bit_length() - 2, 0)
    return -(-size // step) * step if size < _FEW_GAPS else size


def _location(value: object, name: str) -> tuple[float, float]:
    mean, factor = pair(value, name, "mean, variance as a multiple of sigma2")
    return finite_number(mean, f"The mean of {name}"), positive_number(factor, f"{name}'s variance")
