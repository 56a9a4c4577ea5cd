"""The posterior predictive distribution of gaps, a block of subjects at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from jaxclust.models.ppmx.gap_times.results.mixture import Components, Mixture, log_time
from jaxclust.models.ppmx.gap_times.study.checked import Study, Subjects
from jaxclust.models.results import thinning
from jaxclust.numerics.chunks import chunks
from jaxclust.partitions.matching import cluster_of_each_slot, overlaps

# The components of one block of subjects. The quadrature of a mean needs 20 numbers for each.
_BUDGET = 50_000
# The slot weights that are held at once.
_WEIGHTS_BUDGET = 8_000_000
# However few the draws, a new subject's mixture keeps this many components.
_FEWEST_COMPONENTS = 300


class Predictor:
    """Predictions from at most `count` evenly spaced, relabelled draws."""

    def __init__(self, model: Any, draws: Mapping[str, np.ndarray], count: int) -> None:
        self._kept = thinning(draws, count)
        self._model = model
        self._study: Study = model.study
        self._labels, self._log_u = draws["labels"][self._kept], draws[model.cohesion][self._kept]
        self._draws = np.arange(len(self._labels))
        alpha, psi, sigma2, self._beta, self._beta_gap = (
            draws[name][self._kept].astype(float)
            for name in ("alpha", "psi", "sigma2", "beta", "beta_gap")
        )
        self._slots = Components(alpha, np.sqrt(sigma2 + psi**2), psi / np.sqrt(sigma2))

    def next_gaps(
        self, subjects: Subjects, number: np.ndarray, waited: np.ndarray
    ) -> Iterator[Mixture]:
        """The gap of each subject with this `number` (from 0), given that it has lasted `waited`.

        The study's own subjects keep their sampled clusters.
        """
        seen, fixed = subjects.waited, self._fixed_parts(subjects.x)
        blocks = self._sampled() if subjects is self._study else self._weighed(subjects)
        for rows, log_weights, slots in blocks:
            offsets = self._offsets(fixed[rows], subjects.next_w[rows], number[rows])
            parts = self._components(offsets[:, None], self._draws, slots)
            parts = Components(*np.broadcast_arrays(*parts))
            # The weights allow for the censored gap. Only waiting beyond it is news.
            if (longer := waited[rows] > seen[rows]).any():
                now, before = (log_time(t[rows][longer, None, None]) for t in (waited, seen))
                some = parts.take(longer)
                log_weights[longer] += some.log_survival(now) - some.log_survival(before)
            weights, slot, draw = _condense(softmax(log_weights, axis=(1, 2)))
            chosen = np.arange(len(weights))[:, None], slot, draw
            yield Mixture(weights, parts.take(chosen), waited[rows])

    def first_gaps(self, x: np.ndarray, w: np.ndarray, slots: np.ndarray) -> Mixture:
        """A first gap for each row of covariates, in `slots` shaped (chain, draw, rows)."""
        offsets = self._offsets(self._fixed_parts(x), w, np.zeros(len(x), int))
        parts = self._components(offsets, self._draws, slots[self._kept].T)
        return Mixture(np.full(offsets.shape, 1 / len(self._draws)), parts, np.zeros(len(x)))

    def score(self, subjects: Subjects) -> np.ndarray:
        """The log density of each subject's log gaps."""
        totals = [logsumexp(terms, axis=(1, 2)) for _, terms, _ in self._weighed(subjects)]
        return np.concatenate(totals) - np.log(len(self._draws))

    def classify(self, subjects: Subjects, partition: np.ndarray) -> np.ndarray:
        """The probability of each cluster of `partition` and, last, of a new one."""
        tables = np.stack(list(overlaps(self._labels, partition, self._model.n_slots)))
        n_clusters = tables.shape[1]
        owners = np.where(tables.any(axis=1), list(map(cluster_of_each_slot, tables)), n_clusters)
        columns = np.eye(n_clusters + 1)[owners.T]
        shares = (softmax(terms, axis=(1, 2)) for _, terms, _ in self._weighed(subjects))
        return np.vstack([np.tensordot(block, columns) for block in shares])

    def replicate(self, rng: np.random.Generator, count: int) -> Iterator[np.ndarray]:
        """`count` sets of new, uncensored lengths of the fitted gaps. Draws repeat if need be."""
        study = self._study
        fixed, number = self._fixed_parts(study.x), study.number
        for sample in range(count):
            draw = sample * len(self._draws) // count
            offsets = self._offsets(
                fixed[study.subject, draw, None], study.w, number, np.s_[draw : draw + 1]
            )[:, 0]
            location, scale, slant = self._slots.take((draw, self._labels[draw, study.subject]))
            eta, noise = rng.standard_normal((2, len(number)))
            yield np.exp(
                offsets + location + scale * (slant * np.abs(eta) + noise) / np.hypot(1, slant)
            )

    def _fixed_parts(self, x: np.ndarray) -> np.ndarray:
        """x β, shaped (subjects, draws). Each draw stands for one quantile of what is missing."""
        if not np.isnan(x).any():
            return x @ self._beta.T
        x, spread, _ = self._study.imputer.fill(x)
        levels = (np.random.default_rng(0).permutation(len(self._draws)) + 0.5) / len(self._draws)
        return x @ self._beta.T + np.sqrt(spread**2 @ self._beta.T**2) * ndtri(levels)

    def _offsets(
        self, fixed: np.ndarray, w: np.ndarray, number: np.ndarray, draws: slice = np.s_[:]
    ) -> np.ndarray:
        """The covariates' part of each log gap, shaped (gaps, draws)."""
        beta_gap = self._beta_gap[draws, np.minimum(number, self._beta_gap.shape[1] - 1)]
        return fixed + np.einsum("gp,dgp->gd", w, beta_gap)

    def _components(self, offsets: np.ndarray, draws: np.ndarray, slots: np.ndarray) -> Components:
        parts = self._slots.take((draws, slots))
        return parts._replace(location=parts.location + offsets)

    def _sampled(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """As `_weighed`, for the fitted subjects: each has one slot in a draw."""
        for rows in chunks(len(self._study.ids), len(self._draws), budget=_BUDGET):
            slots = self._labels[:, rows].T[:, None]
            yield rows, np.zeros(slots.shape), slots

    def _weighed(self, subjects: Subjects) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Blocks of rows, their log prior times likelihood (rows, slots, draws), and the slots."""
        values, width = subjects.guide.values, self._slots.location.size
        slots, number = np.arange(self._model.n_slots)[:, None], subjects.number
        fixed = self._fixed_parts(subjects.x)
        # Each number of rows compiles anew, so they are padded to one of two sizes.
        size = min(16 if len(values) <= 64 else 1024, max(_WEIGHTS_BUDGET // width, 1))
        for batch in chunks(len(values), 1, budget=size):
            padded = np.resize(values[batch], (size, values.shape[1]))
            priors = self._model.allocation_weights(self._labels, self._log_u, padded)
            for part in chunks(batch.stop - batch.start, width, budget=16 * _BUDGET):
                rows = slice(batch.start + part.start, batch.start + part.stop)
                with np.errstate(divide="ignore"):
                    terms = np.log(priors[:, part].transpose(1, 2, 0), order="C")
                first, stop = np.searchsorted(subjects.subject, [rows.start, rows.stop])
                for some in chunks(stop - first, width):
                    gaps = np.arange(first + some.start, first + some.stop)
                    likelihoods = self._log_likelihoods(subjects, gaps, fixed, number[gaps], slots)
                    for row, term in zip(subjects.subject[gaps], likelihoods, strict=True):
                        terms[row - rows.start] += term
                yield rows, terms, slots

    def _log_likelihoods(
        self,
        subjects: Subjects,
        gaps: np.ndarray,
        fixed: np.ndarray,
        number: np.ndarray,
        slots: np.ndarray,
    ) -> np.ndarray:
        """Of some gaps, shaped (gaps, slots, draws)."""
        offsets = self._offsets(fixed[subjects.subject[gaps]], subjects.w[gaps], number)
        residuals = (np.log(subjects.gap[gaps])[:, None] - offsets)[:, None]
        parts, censored = self._slots.take((self._draws, slots)), subjects.censored[gaps]
        terms = np.empty((len(gaps), len(slots), len(self._draws)))
        terms[~censored] = parts.log_density(residuals[~censored])
        terms[censored] = parts.log_survival(residuals[censored])
        return terms


def _condense(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fewer components for weights shaped (rows, slots, draws): their weights, slots and draws.

    Most slots weigh next to nothing. Each keeps its total weight, and is represented by a
    systematic sample of its draws, whose size follows the root of that total to serve the tails.
    """
    n_rows, n_slots, n_draws = weights.shape
    size = max(n_draws, _FEWEST_COMPONENTS)
    if n_slots * n_draws <= size:
        slot, draw = np.divmod(np.arange(n_slots * n_draws)[None], n_draws)
        return weights.reshape(n_rows, -1), slot, draw
    totals = weights.sum(axis=2)
    ladder = (weights / np.sqrt(totals + 1e-300)[..., None]).reshape(n_rows, -1).cumsum(axis=1)
    rungs = (np.arange(size) + 0.5) / size
    slot, draw = np.divmod([np.searchsorted(row, rungs * row[-1]) for row in ladder], n_draws)
    cells = slot + n_slots * np.arange(n_rows)[:, None]
    kept = totals.ravel()[cells] / np.bincount(cells.ravel())[cells]
    return kept / kept.sum(axis=1, keepdims=True), slot, draw
