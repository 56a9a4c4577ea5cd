"""Appendix B of the BAREB paper: every update conditions on ν.

To its advantage, it leaves out the reversible jump and the θs, and draws ν exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from benchmarks.plain.draws import categorical, last_state


def _log_repulsion(atoms: np.ndarray, theta: float) -> float:
    squares = np.sum((atoms[:, None] - atoms) ** 2, axis=-1)
    return np.linalg.slogdet(np.exp(-squares / theta**2))[1]


def sweeps(fit: Any, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yields β."""
    study, priors, state = fit.model.study, fit.model.priors, last_state(fit)
    x, z, seen, y = study.x, study.z, ~np.isnan(study.y), np.nan_to_num(study.y)
    (n, n_sites), links = y.shape, np.asarray(study.adjacency, float)
    lost, degrees = ~seen.reshape(n, -1, 6).any(axis=2), links.sum(axis=1)
    sign, spatial = np.where(lost, 1.0, -1.0), fit.model.options.spatial
    spectrum = np.linalg.eigvalsh(links / np.sqrt(np.outer(degrees, degrees)))
    labels, beta, c, sigma2 = (state[k] for k in ("patient_labels", "beta", "c", "sigma2"))
    gamma = [atoms[on] for atoms, on in zip(state["gamma"], state["site_active"], strict=True)]
    sites = np.take_along_axis(state["site_active"].cumsum(axis=1) - 1, state["site_labels"], 1)
    nu, rho = state.get("spatial_effects", 0 * y), state.get("rho")
    # Random walks get steps of the right size, from the jaxclust fit.
    beta_step = fit.draws["beta"][0].std(axis=0) / 2

    def teeth(means: np.ndarray) -> np.ndarray:
        return means.reshape(*means.shape[:-1], -1, 6).mean(axis=-1)

    def log_likelihood(means: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        fitted = -0.5 * np.sum(seen[rows] * (y[rows] - means) ** 2, axis=-1) / sigma2
        return fitted + log_ndtr(sign[rows] * (c[0] + c[1] * teeth(means))).sum(axis=-1)

    def site_means(s: int, atoms: np.ndarray) -> np.ndarray:
        return np.sum(z * atoms[sites[s]], axis=1)

    def log_target(s: int, rows: np.ndarray, beta: np.ndarray, atoms: np.ndarray) -> float:
        means = (x[rows] @ beta[s])[:, None] + site_means(s, atoms) + nu[rows]
        repulsion = _log_repulsion(beta, state["theta_beta"])
        repulsion += _log_repulsion(atoms, state["theta_gamma"][s])
        return log_likelihood(means, rows).sum() + repulsion

    while True:
        weights = rng.dirichlet(1 + np.bincount(labels, minlength=len(beta)))
        table = np.array([site_means(s, atoms) for s, atoms in enumerate(gamma)])
        options = (beta @ x.T)[:, :, None] + table[:, None] + nu
        labels = categorical(rng, log_likelihood(options).T + np.log(weights))
        for s in range(len(beta)):
            rows = labels == s
            shares = rng.dirichlet(1 + np.bincount(sites[s], minlength=len(gamma[s])))
            errors = (y[rows] - nu[rows] - (x[rows] @ beta[s])[:, None])[:, :, None] - z @ gamma[
                s
            ].T
            squares = np.sum(seen[rows][:, :, None] * errors**2, axis=0)
            sites[s] = categorical(rng, np.log(shares) - 0.5 * squares / sigma2)
            current = log_target(s, rows, beta, gamma[s])
            for atom in range(-1, len(gamma[s])):
                new_beta, new_gamma = beta.copy(), gamma[s].copy()
                if atom < 0:
                    new_beta[s] += beta_step[s] * rng.normal(size=beta.shape[1])
                else:
                    new_gamma[atom] += 0.02 * rng.normal(size=z.shape[1])
                proposed = log_target(s, rows, new_beta, new_gamma)
                if np.log(rng.random()) < proposed - current:
                    beta, gamma[s], current = new_beta, new_gamma, proposed

        table = np.array([site_means(s, atoms) for s, atoms in enumerate(gamma)])
        means = np.sum(x * beta[labels], axis=1)[:, None] + table[labels]
        score = c[0] + c[1] * teeth(means + nu)
        latents = score - sign * ndtri(rng.random(score.shape) * ndtr(sign * score))
        design = np.column_stack([np.ones(score.size), teeth(means + nu).ravel()])
        covariance = np.linalg.inv(design.T @ design + np.diag(priors.c.scale**-2))
        c = rng.multivariate_normal(covariance @ design.T @ latents.ravel(), covariance)
        if spatial:
            pairs = np.sum(nu * (nu @ links))
            variance = priors.sigma2_spatial.scale + (np.sum(degrees * nu**2) - rho * pairs) / 2
            variance /= rng.gamma(priors.sigma2_spatial.shape + nu.size / 2)
            new = rho + 0.004 * rng.normal()
            if 0 < new < 1:
                change = n / 2 * np.sum(np.log1p(-new * spectrum) - np.log1p(-rho * spectrum))
                rho = (
                    new
                    if np.log(rng.random()) < change + (new - rho) * pairs / 2 / variance
                    else rho
                )
            # Sites six apart share neither a link nor a tooth, and so are drawn together.
            for first in range(6):
                own = slice(first, n_sites, 6)
                rest = latents - c[0] - c[1] * (teeth(means + nu) - nu[:, own] / 6)
                precision = degrees[own] / variance + seen[:, own] / sigma2 + (c[1] / 6) ** 2
                pull = rho * nu @ links[:, own] / variance + c[1] / 6 * rest
                pull += seen[:, own] * (y - means)[:, own] / sigma2
                nu[:, own] = rng.normal(pull / precision, precision**-0.5)
        sigma2 = priors.sigma2.scale + np.sum(seen * (y - means - nu) ** 2) / 2
        sigma2 /= rng.gamma(priors.sigma2.shape + seen.sum() / 2)
        yield beta.ravel().copy()
