"""Appendices C and D of the PPMx-mixt paper, with g_C: one item at a time, no split or merge.

To their advantage, they keep running statistics where the authors' program rescans each cluster.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtr, ndtri

from benchmarks.plain.draws import categorical, entropy, last_state


class _Urn:
    """The prior odds of each slot, from sums of the members' covariates."""

    def __init__(self, model: Any, labels: np.ndarray, log_u: float) -> None:
        (points, codes), self.form = model.data.covariates, model.options.similarity
        indicators = np.eye(self.form.n_levels)[codes].reshape(len(labels), -1)
        self.rows = np.column_stack(
            [np.ones(len(labels)), np.sum(points**2, 1), points, indicators]
        )
        self.totals = np.eye(model.n_slots)[labels].T @ self.rows
        (self.kappa, self.sigma), self.lam, _ = model.priors.partition
        self.log_u = log_u

    def _log_g(self, totals: np.ndarray) -> np.ndarray:
        form, sizes = self.form, np.maximum(totals[:, 0], 1)
        sums, counts = totals[:, 2 : 2 + form.n_continuous], totals[:, 2 + form.n_continuous :]
        modes = counts.reshape(len(totals), form.n_categorical, -1).max(axis=2).sum(axis=1)
        squares = totals[:, 1] - np.sum(sums**2, axis=1) / sizes
        t = self.lam * form.spread(squares, form.n_categorical * totals[:, 0] - modes)
        return -t * np.log1p(t)

    def move(self, rng: np.random.Generator, item: int, label: int, fit: np.ndarray) -> int:
        self.totals[label] -= self.rows[item]
        sizes = self.totals[:, 0]
        new = self.kappa * (1 + np.exp(self.log_u)) ** self.sigma / max(np.sum(sizes == 0), 1)
        logits = np.log(np.where(sizes > 0, sizes - self.sigma, new)) + fit
        logits += self._log_g(self.totals + self.rows[item]) - self._log_g(self.totals)
        label = int(categorical(rng, logits))
        self.totals[label] += self.rows[item]
        return label

    def update_u(self, rng: np.random.Generator) -> None:
        both = self.log_u + np.array([0, 3 * rng.normal()])
        growth, n, k = np.logaddexp(0, both), len(self.rows), np.count_nonzero(self.totals[:, 0])
        density = n * both - (n - self.sigma * k) * growth
        density -= self.kappa / self.sigma * np.expm1(self.sigma * growth)
        self.log_u = both[int(np.log(rng.random()) < density[1] - density[0])]


def regression_sweeps(fit: Any, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yields the entropy of the partition."""
    model, state = fit.model, last_state(fit)
    labels, (shape, scale), priors = state["labels"], model.priors.sigma2, model.priors
    urn = _Urn(model, labels, state["log_u"])
    x, y = model.data.design @ priors.beta_root, model.data.y - model.data.design @ priors.beta_mean
    covariance = np.tile(np.eye(x.shape[1]), (model.n_slots, 1, 1))
    mean = np.zeros(covariance.shape[:2])
    shapes, scales = np.full(model.n_slots, shape), np.full(model.n_slots, scale)

    def change(item: int, sign: int) -> None:
        k = labels[item]
        gain, error = covariance[k] @ x[item], y[item] - mean[k] @ x[item]
        step = sign / (1 + sign * gain @ x[item])
        covariance[k] -= step * np.outer(gain, gain)
        mean[k] += step * error * gain
        scales[k] += step * error**2 / 2
        shapes[k] += sign / 2

    for item in range(len(y)):
        change(item, 1)
    while True:
        for item in range(len(y)):
            change(item, -1)
            spread = 2 * scales * (1 + covariance @ x[item] @ x[item])
            density = gammaln(shapes + 0.5) - gammaln(shapes) - 0.5 * np.log(spread)
            density -= (shapes + 0.5) * np.log1p((y[item] - mean @ x[item]) ** 2 / spread)
            labels[item] = urn.move(rng, item, labels[item], density)
            change(item, 1)
        urn.update_u(rng)
        yield np.array([entropy(labels)])


def gap_sweeps(fit: Any, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yields the entropy of the partition, and the fixed coefficients."""
    model, state = fit.model, last_state(fit)
    data, priors, n_slots = model.data, model.priors, model.n_slots
    labels, alpha, psi, sigma2 = (state[k] for k in ("labels", "alpha", "psi", "sigma2"))
    beta, beta_gap, xi2 = state["beta"], state["beta_gap"], state["xi2"]
    urn, x, tail = _Urn(model, labels, state["log_u"]), data.x[data.subject], len(data.log_complete)
    y = np.concatenate([data.log_complete, state["log_censored"]])

    def above(mean: np.ndarray, sd: np.ndarray, lower: Any) -> np.ndarray:
        mass = np.maximum(ndtr((mean - lower) / sd), 1e-300)
        return mean - sd * ndtri(rng.random(len(mean)) * mass)

    def regress(design: np.ndarray, values: np.ndarray, weights: Any, prior: Any) -> np.ndarray:
        root = np.linalg.cholesky((design.T * weights) @ design + np.diag(prior))
        whitened = np.linalg.solve(root, design.T @ (weights * values))
        return np.linalg.solve(root.T, whitened + rng.normal(size=len(root)))

    while True:
        own, varying = labels[data.subject], np.sum(data.w * beta_gap[data.number], axis=1)
        centre, total = alpha[own] + x @ beta + varying, sigma2[own] + psi[own] ** 2
        eta = above(psi[own] * (y - centre) / total, np.sqrt(sigma2[own] / total), 0)
        y[tail:] = above(
            (centre + psi[own] * eta)[tail:], sigma2[own][tail:] ** 0.5, data.log_waited
        )
        rest, weights = y - alpha[own] - psi[own] * eta, 1 / sigma2[own]
        beta = regress(x, rest - varying, weights, priors.beta.scale**-2)
        for number in range(len(beta_gap)):
            at = data.number == number
            beta_gap[number] = regress(data.w[at], rest[at] - x[at] @ beta, weights[at], 1 / xi2)
        xi2 = priors.xi2.scale + np.sum(beta_gap**2, axis=0) / 2
        xi2 /= rng.gamma(priors.xi2.shape + len(beta_gap) / 2, size=len(xi2))
        rest = y - x @ beta - np.sum(data.w * beta_gap[data.number], axis=1)
        design, location = np.column_stack([np.ones_like(eta), eta]), priors.location
        for k in range(n_slots):
            rows, values = design[own == k], rest[own == k] - design[own == k] @ location.centre
            precision = rows.T @ rows + np.diag(location.scale**-2)
            squares = values @ values - values @ rows @ np.linalg.solve(precision, rows.T @ values)
            sigma2[k] = priors.sigma2.scale + squares / 2
            sigma2[k] /= rng.gamma(priors.sigma2.shape + len(rows) / 2)
            step = regress(rows, values, 1 / sigma2[k], location.scale**-2 / sigma2[k])
            alpha[k], psi[k] = location.centre + step
        errors = rest[:, None] - alpha - psi * eta[:, None]
        table = np.zeros((len(labels), n_slots))
        np.add.at(table, data.subject, -0.5 * (errors**2 / sigma2 + np.log(sigma2)))
        for subject, row in enumerate(table):
            labels[subject] = urn.move(rng, subject, labels[subject], row)
        urn.update_u(rng)
        yield np.append(entropy(labels), beta)
