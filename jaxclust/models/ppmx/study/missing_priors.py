"""The prior of each missing covariate value, estimated from the observed covariates alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

from jaxclust.data.encoding import Encoder
from jaxclust.models.ppmx.sampler.missing import Missing
from jaxclust.models.ppmx.study.imputation import Filled, Imputer

# The label update's cost grows with the levels, so a covariate with more is taken as normal.
MOST_LEVELS = 12
# A number is discrete if each of its values occurs this often on average.
_REPEATS = 3
_MOST_NORMALS, _EM_STEPS, _MOST_RESIDUALS = 4, 60, 2000
# Each normal's variance is shrunk towards that of all residuals, with this prior weight.
_PRIOR_VALUES = 0.25
# The precision of the prior on the standardised slopes of a discrete covariate's logit.
_SLOPE_PRECISION = 0.25
_LEAST_SHARE = 0.01


class _Mixture(NamedTuple):
    """One covariate's prior for the items that lack it, with the fields of `Missing`."""

    weights: np.ndarray
    centres: np.ndarray
    sds: np.ndarray


def missing_priors(
    x: np.ndarray,
    encoder: Encoder,
    imputer: Imputer,
    counted: Any = True,
    curves: Mapping[int, np.ndarray] | None = None,
) -> Any:
    """The `Missing` priors for all columns of `x`, as offsets from the values that `imputer` fills.

    A discrete covariate follows a multinomial logit in its best linear prediction. A number is that
    prediction plus a residual, whose distribution is a mixture of normals chosen by BIC. Only the
    `counted` items inform either.

    `curves` holds, for some columns, functions of them with a mean of 0. These are appended to `x`.
    Such a covariate follows the logit too, over bins within which all its columns are normal.
    """
    filled, found, curves = imputer.fill(x), [], curves or {}
    ends = x.shape[1] + np.cumsum([0, *(basis.shape[1] for basis in curves.values())])
    places = {column: np.arange(*ends[k : k + 2]) for k, column in enumerate(curves)}
    for block in _blocks(encoder):
        if not (absent := np.isnan(x[:, block[0]])).any():
            continue
        seen = ~absent & counted
        if (column := block[0]) in curves:
            mixture = _binned(x, column, curves[column], absent, seen, imputer, filled)
            found.append((np.append(block, places[column]), absent, mixture))
        else:
            found.append((block, absent, _mixture(x, block, absent, seen, imputer, filled)))
    shape = len(x), ends[-1]
    n_values = np.sum([absent for _, absent, _ in found], axis=0).max()
    most = max(mixture.weights.shape[1] for *_, mixture in found)
    weights, (centres, sds) = np.zeros((len(x), n_values, most)), np.zeros((2, most, *shape))
    weights[..., 0], owner, count = 1, np.zeros(shape, np.int32), np.zeros(len(x), np.int32)
    for block, absent, mixture in found:
        rows, size = np.flatnonzero(absent), mixture.weights.shape[1]
        weights[rows, count[rows], :size] = mixture.weights
        cells = np.ix_(np.arange(size), rows, block)
        centres[cells], sds[cells] = mixture.centres, mixture.sds
        owner[np.ix_(rows, block)] = count[rows, None]
        count[rows] += 1
    parts: tuple[Any, ...] = weights, centres.swapaxes(0, 1), sds.swapaxes(0, 1), owner, count
    return Missing(*parts)


def of_columns(missing: Missing, columns: np.ndarray) -> Missing:
    """The priors of some columns, which must include all the incomplete ones."""
    own = {name: getattr(missing, name)[..., columns] for name in ("centres", "sds", "owner")}
    return missing._replace(**own)


def _blocks(encoder: Encoder) -> Iterator[np.ndarray]:
    """The columns of each covariate."""
    start = 0
    for levels in encoder.levels:
        yield np.arange(start, start := start + max(len(levels) - 1, 1))


def _mixture(
    x: np.ndarray,
    block: np.ndarray,
    absent: np.ndarray,
    seen: np.ndarray,
    imputer: Imputer,
    filled: Filled,
) -> _Mixture:
    levels, codes = np.unique(x[seen][:, block], axis=0, return_inverse=True)
    expected, spread = filled.x[absent][:, block], filled.spread[absent][:, block]
    repeats = len(levels) == 2 or len(block) > 1 or seen.sum() >= _REPEATS * len(levels)
    if len(levels) <= MOST_LEVELS and repeats:
        predicted = _predicted(x, block, imputer)
        weights = _level_probabilities(predicted[seen], codes.ravel(), predicted[absent])
        return _Mixture(weights, levels[:, None] - expected, np.zeros(()))
    weights, means, sds = np.ones(1), np.zeros(1), np.ones(1)
    if len(block) == 1:
        weights, means, sds = _normals(filled.residual[seen, block[0]])
    weights = np.broadcast_to(weights, (len(spread), len(weights)))
    return _Mixture(weights, means[:, None, None] * spread, sds[:, None, None] * spread)


def _binned(
    x: np.ndarray,
    column: int,
    curves: np.ndarray,
    absent: np.ndarray,
    seen: np.ndarray,
    imputer: Imputer,
    filled: Filled,
) -> _Mixture:
    values = np.column_stack([x[seen, column], curves[seen]])
    n_bins = int(np.clip(len(values) // 10, 1, MOST_LEVELS))
    edges = np.quantile(values[:, 0], np.arange(1, n_bins) / n_bins)
    codes = np.unique(np.searchsorted(edges, values[:, 0]), return_inverse=True)[1]
    bins = [values[codes == code] for code in range(codes.max() + 1)]
    centres, sds = (np.array([f(part, axis=0) for part in bins]) for f in (np.mean, np.std))
    expected = np.pad(filled.x[absent, column, None], ((0, 0), (0, curves.shape[1])))
    predicted = _predicted(x, np.array([column]), imputer)
    weights = _level_probabilities(predicted[seen], codes, predicted[absent])
    # A bin of tied values is narrow, but no point mass.
    sds = np.maximum(sds, _LEAST_SHARE * values.std(axis=0))
    return _Mixture(weights, centres[:, None] - expected, sds[:, None])


def _predicted(x: np.ndarray, block: np.ndarray, imputer: Imputer) -> np.ndarray:
    """The best linear prediction of some columns from each item's others."""
    return imputer.fill(np.where(np.isin(np.arange(x.shape[1]), block), np.nan, x)).x[:, block]


def _level_probabilities(predictors: np.ndarray, codes: np.ndarray, new: np.ndarray) -> np.ndarray:
    centre, scale = predictors.mean(axis=0), predictors.std(axis=0)
    scale = np.where(scale > 1e-9 * (1 + np.abs(centre)), scale, np.inf)
    design, wanted = (np.insert((a - centre) / scale, 0, 1, axis=1) for a in (predictors, new))
    indicators = np.eye(codes.max() + 1)[codes]
    penalty = np.append(1e-6, np.full(predictors.shape[1], _SLOPE_PRECISION))[:, None]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = flat.reshape(len(penalty), -1)
        logs = log_softmax(design @ slopes, axis=1)
        gradient = design.T @ (np.exp(logs) - indicators) + penalty * slopes
        return np.sum(penalty * slopes**2) / 2 - np.sum(indicators * logs), gradient.ravel()

    start = np.zeros(len(penalty) * indicators.shape[1])
    best = minimize(loss, start, jac=True, method="L-BFGS-B").x.reshape(len(penalty), -1)
    # One pseudo-observation for each level, so that no level is ever ruled out.
    return (len(codes) * softmax(wanted @ best, axis=1) + 1) / (len(codes) + best.shape[1])


def _normals(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and sds of a mixture for residuals with a variance of about 1."""
    count = min(len(residuals), _MOST_RESIDUALS)
    values = np.sort(residuals)[np.linspace(0, len(residuals) - 1, count).round().astype(int)]
    best = np.ones(1), np.zeros(1), np.ones(1)
    least = np.sum(values**2) + 2 * np.log(count)
    for size in range(2, min(_MOST_NORMALS, count // 10) + 1):
        shares = np.eye(size)[:, np.arange(count) * size // count]
        for _ in range(_EM_STEPS):
            sizes = shares.sum(axis=1) + _PRIOR_VALUES
            means = shares @ values / sizes
            squares = (values - means[:, None]) ** 2
            variances = (np.sum(shares * squares, axis=1) + _PRIOR_VALUES) / sizes
            weights = sizes / sizes.sum()
            terms = np.log(weights / variances**0.5)[:, None] - squares / variances[:, None] / 2
            shares = softmax(terms, axis=0)
        criterion = (3 * size - 1) * np.log(count) - 2 * logsumexp(terms, axis=0).sum()
        if criterion < least:
            best, least = (weights, means, variances**0.5), criterion
    return best
