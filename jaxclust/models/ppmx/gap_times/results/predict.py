"""The posterior predictive distribution of gaps, a block of subjects at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from jaxclust.models.ppmx.gap_times.results.mixture import Components, Mixture, log_time
from jaxclust.models.ppmx.gap_times.study.dataset import Study, Subjects
from jaxclust.models.response import Kept
from jaxclust.numerics.chunks import chunks

# The number of components in one block of subjects. A mean's quadrature needs 20 values for each.
_BUDGET = 50_000
# However few the draws, a new subject's mixture keeps this many components.
_FEWEST_COMPONENTS = 300
# Within a draw, a component with a smaller probability than this is not evaluated.
_NEGLIGIBLE = 1e-6

Statistic = Callable[[Mixture], np.ndarray]
"""A function, such as survival, that is linear in a mixture's weights. It gives (rows, values)."""


class NextGaps(NamedTuple):
    """Each subject's gap with this `number` (from 0), given that it has lasted `waited`."""

    subjects: Subjects
    number: np.ndarray
    waited: np.ndarray


class Predictor:
    """Predictions from the `kept` draws of a `GapTimesResults`.

    Attributes
    ----------
    components
        Each component's distribution where the covariates are 0, shaped (components, draws).
    """

    def __init__(self, results: Any, kept: Kept) -> None:
        self._results, self._kept, draws = results, kept, results.draws
        self._study: Study = results.study
        self._draws = np.arange(len(kept[0]))
        alpha, psi, sigma2 = (draws[n][kept].astype(float).T for n in ("alpha", "psi", "sigma2"))
        self.components = Components(alpha, np.sqrt(sigma2 + psi**2), psi / np.sqrt(sigma2))
        self._slopes = results.slopes()[kept].astype(float).T
        self._beta_gap = draws["beta_gap"][kept].astype(float)

    def mixtures(self, gaps: NextGaps) -> Iterator[Mixture]:
        """The predictive distributions. The study's own subjects keep their sampled clusters."""
        for rows, log_weights, parts in self._next(gaps, drawn=False):
            weights, component, draw = _condense(softmax(log_weights, axis=(1, 2)))
            chosen = np.arange(len(weights))[:, None], component, draw
            yield Mixture(weights, parts.take(chosen), gaps.waited[rows])

    def by_draw(
        self, gaps: NextGaps, statistic: Statistic, *, drawn: bool = True
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of a statistic (rows, draws, values), and of the draws' weights (rows, draws).

        The draws weigh equally, unless a new history or a longer wait favours some. With `drawn`,
        they include the uncertainty of how covariates place a subject among the components.
        """
        for rows, log_weights, parts in self._next(gaps, drawn=drawn):
            totals = logsumexp(log_weights, axis=1)
            shares = np.exp(log_weights - totals[:, None])
            yield _average(shares, parts, gaps.waited[rows], statistic), softmax(totals, axis=1)

    def first_gaps(
        self, x: np.ndarray, w: np.ndarray, shares: np.ndarray, statistic: Statistic
    ) -> np.ndarray:
        """As `by_draw`, for covariates with the given `shares` (rows, components, draws)."""
        parts = self._components(self.offsets(x, w, np.zeros(len(x), int)))
        return _average(shares, parts, np.zeros(len(x)), statistic)

    def score(self, subjects: Subjects) -> np.ndarray:
        """The log density of each subject's log gaps."""
        totals = [logsumexp(terms, axis=(1, 2)) for _, terms in self._weighted(subjects)]
        return np.concatenate(totals) - np.log(len(self._draws))

    def classify(self, subjects: Subjects, columns: np.ndarray) -> np.ndarray:
        """Each cluster's probability. `columns` (components, draws, clusters) maps to clusters."""
        shares = (softmax(terms, axis=(1, 2)) for _, terms in self._weighted(subjects))
        return np.vstack([np.tensordot(block, columns) for block in shares])

    def replicate(self, rng: np.random.Generator, count: int) -> Iterator[np.ndarray]:
        """`count` sets of new, uncensored lengths of the fitted gaps. Draws repeat if need be."""
        study, (chains, draws) = self._study, self._kept
        number = np.minimum(study.number, self._beta_gap.shape[1] - 1)
        x, spread = study.fill(study.x)
        for sample in range(count):
            draw = sample * len(self._draws) // count
            labels = self._results.draws["labels"][chains[draw], draws[draw]]
            slopes = self._slopes[:, np.minimum(labels, self._slopes.shape[1] - 1), draw].T
            values = x + spread * rng.standard_normal(x.shape) if spread.any() else x
            offsets = np.sum(values * slopes, axis=1)[study.subject]
            offsets += np.sum(study.w * self._beta_gap[draw, number], axis=1)
            location, scale, slant = self.components.take((labels[study.subject], draw))
            eta, noise = rng.standard_normal((2, len(number)))
            yield np.exp(
                offsets + location + scale * (slant * np.abs(eta) + noise) / np.hypot(1, slant)
            )

    def offsets(self, x: np.ndarray, w: np.ndarray, number: np.ndarray) -> np.ndarray:
        """The covariates' part of each log gap, shaped (gaps, components or 1, draws).

        Each draw stands for one quantile of what is missing in `x`.
        """
        x, spread = self._study.fill(x)
        total = np.tensordot(x, self._slopes, 1)
        if spread.any():
            ranks = np.random.default_rng(0).permutation(len(self._draws))
            sds = np.sqrt(np.tensordot(spread**2, self._slopes**2, 1))
            total += sds * ndtri((ranks + 0.5) / len(ranks))
        beta_gap = self._beta_gap[:, np.minimum(number, self._beta_gap.shape[1] - 1)]
        return total + np.einsum("gp,dgp->gd", w, beta_gap)[:, None]

    def _components(self, offsets: np.ndarray) -> Components:
        """The distributions of all components, shaped (rows, components, draws)."""
        location, *rest = self.components
        return Components(*np.broadcast_arrays(location + offsets, *rest))

    def _next(
        self, gaps: NextGaps, *, drawn: bool
    ) -> Iterator[tuple[slice, np.ndarray, Components]]:
        """Blocks of rows, with the log weights and the components (rows, components, draws)."""
        subjects, number, waited = gaps
        seen, fitted = subjects.waited, subjects is self._study
        for rows, log_weights in self._sampled() if fitted else self._weighted(subjects, drawn):
            offsets = self.offsets(subjects.x[rows], subjects.next_w[rows], number[rows])
            if fitted:
                labels = self._results.draws["labels"][..., rows][self._kept].T[:, None]
                own = np.take_along_axis(offsets, np.minimum(labels, offsets.shape[1] - 1), axis=1)
                parts = self.components.take((labels, self._draws))
                parts = parts._replace(location=parts.location + own)
            else:
                parts = self._components(offsets).take(np.s_[:, : log_weights.shape[1]])
            # The weights allow for the censored gap. Only a longer wait changes them.
            if (longer := waited[rows] > seen[rows]).any():
                now, before = (log_time(t[rows][longer, None, None]) for t in (waited, seen))
                some = parts.take(longer)
                log_weights[longer] += some.log_survival(now) - some.log_survival(before)
            yield rows, log_weights, parts

    def _sampled(self) -> Iterator[tuple[slice, np.ndarray]]:
        """As `_weighted`, for the fitted subjects: each has one component in a draw."""
        for rows in chunks(len(self._study.ids), len(self._draws), budget=_BUDGET):
            yield rows, np.zeros((rows.stop - rows.start, 1, len(self._draws)))

    def _weighted(
        self, subjects: Subjects, drawn: bool = False
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of rows, and their log prior times likelihood (rows, components, draws)."""
        allocation, number = self._results.allocation(self._kept), subjects.number
        blocks = (allocation.drawn if drawn else allocation.blocks)(subjects.similarity_x.values)
        for batch, priors in blocks:
            priors = priors.T if drawn else priors.transpose(0, 2, 1)
            for part in chunks(len(priors), priors[0].size, budget=16 * _BUDGET):
                rows = slice(batch.start + part.start, batch.start + part.stop)
                with np.errstate(divide="ignore"):
                    terms = np.log(priors[part], order="C", dtype=float)
                first, stop = np.searchsorted(subjects.subject, [rows.start, rows.stop])
                for some in chunks(stop - first, priors[0].size):
                    gaps = slice(first + some.start, first + some.stop)
                    found = self._log_likelihoods(subjects, gaps, number[gaps], terms.shape[1])
                    for row, term in zip(subjects.subject[gaps], found, strict=True):
                        terms[row - rows.start] += term
                yield rows, terms

    def _log_likelihoods(
        self, subjects: Subjects, gaps: slice, number: np.ndarray, width: int
    ) -> np.ndarray:
        """Some gaps' log likelihoods in the first `width` components: (gaps, width, draws)."""
        offsets = self.offsets(subjects.x[subjects.subject[gaps]], subjects.w[gaps], number)
        residuals = np.log(subjects.gap[gaps])[:, None, None] - offsets[:, :width]
        parts, censored = self.components.take(np.s_[:width]), subjects.censored[gaps]
        terms = np.empty((len(number), width, len(self._draws)))
        terms[~censored] = parts.log_density(residuals[~censored])
        terms[censored] = parts.log_survival(residuals[censored])
        return terms


def _average(
    shares: np.ndarray, parts: Components, waited: np.ndarray, statistic: Statistic
) -> np.ndarray:
    """Each draw's statistic (rows, draws, values), from shares (rows, components, draws)."""
    row, draw, component = np.nonzero(shares.transpose(0, 2, 1) > _NEGLIGIBLE)
    cells, weights = row * shares.shape[2] + draw, shares[row, component, draw].astype(float)
    weights /= np.bincount(cells, weights)[cells]
    totals = None
    for some in chunks(len(cells), 1, budget=_BUDGET):
        single = parts.take((row[some, None], component[some, None], draw[some, None]))
        values = statistic(Mixture(np.ones_like(single.scale), single, waited[row[some]]))
        if totals is None:
            totals = np.zeros((len(shares) * shares.shape[2], values.shape[1]))
        own, starts = np.unique(cells[some], return_index=True)
        totals[own] += np.add.reduceat(values * weights[some, None], starts)
    assert totals is not None
    return totals.reshape(len(shares), shares.shape[2], -1)


def _condense(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thin weights shaped (rows, components, draws). Returns new weights and their two indices.

    Most components have a negligible weight. Each keeps its total, and is represented by a
    systematic sample of its draws. The sample's size follows the root of the total, for the tails.
    """
    n_rows, n_components, n_draws = weights.shape
    size = max(n_draws, _FEWEST_COMPONENTS)
    if n_components * n_draws <= size:
        component, draw = np.divmod(np.arange(n_components * n_draws)[None], n_draws)
        return weights.reshape(n_rows, -1), component, draw
    totals = weights.sum(axis=2)
    sums = (weights / np.sqrt(totals + 1e-300)[..., None]).reshape(n_rows, -1).cumsum(axis=1)
    levels = (np.arange(size) + 0.5) / size
    component, draw = np.divmod([np.searchsorted(row, levels * row[-1]) for row in sums], n_draws)
    cells = component + n_components * np.arange(n_rows)[:, None]
    kept = totals.ravel()[cells] / np.bincount(cells.ravel())[cells]
    return kept / kept.sum(axis=1, keepdims=True), component, draw
