"""Simulated studies, by default the design of Section 4 of the paper."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxclust.data.settings import generator, integer_in_range
from jaxclust.errors import InputError
from jaxclust.models.bareb.study import mouth

_BETA = ((0.5, 1.5, 0.5), (1.5, 2.5, 2.0), (2.5, 3.0, 3.5))
_ATOMS = ((0.0, 0.5, 0.5), (1.5, 2.0, 2.0), (3.0, 4.5, 3.5), (4.5, 8.0, 5.0))
_GAMMA = (_ATOMS[:2], _ATOMS[:3], _ATOMS)


@dataclass(frozen=True)
class Simulation:
    """A data set (`y`, `x`, `z`) and the truth behind it; `complete` is y before any loss."""

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    complete: np.ndarray
    patient_labels: np.ndarray
    site_labels: np.ndarray
    beta: np.ndarray
    gamma: tuple[np.ndarray, ...]


def car_root(adjacency: np.ndarray, rho: float, variance: float) -> np.ndarray:
    """A matrix that turns rows of standard normals into CAR draws."""
    precision = (np.diag(np.maximum(adjacency.sum(axis=1), 1)) - rho * adjacency) / variance
    return np.linalg.inv(np.linalg.cholesky(precision))


def simulate(
    *,
    seed: int = 0,
    n_patients: int = 80,
    beta: ArrayLike = _BETA,
    gamma: Sequence[ArrayLike] = _GAMMA,
    sigma2: float = 1.0,
    sigma2_spatial: float = 4.0,
    rho: float = 0.96,
    c: tuple[float, float] | None = (-0.1, -0.2),
    x: ArrayLike | None = None,
    z: ArrayLike | None = None,
) -> Simulation:
    """Draw full mouths from BAREB, with equally likely clusters.

    Parameters
    ----------
    seed
        The seed of the random number generator.
    n_patients
        The number of patients, unless `x` is given.
    beta, gamma
        The coefficients of each patient cluster, and those of each of its site clusters.
    sigma2, sigma2_spatial, rho
        The noise variance and the CAR term; a spatial variance of 0 leaves that term out.
    c
        The probit coefficients of tooth loss, or None for complete mouths. A patient who would
        lose every tooth keeps the one least likely to go.
    x, z
        Covariates; by default three of each, drawn as in the paper.
    """
    rng, n_patients = generator(seed), integer_in_range(n_patients, "n_patients")
    adjacency = mouth.adjacency()
    n_sites = len(adjacency)
    if x is None:
        x = np.column_stack([rng.normal(0, 3, (n_patients, 2)), rng.binomial(1, 0.5, n_patients)])
    if z is None:
        z = np.column_stack(
            [np.ones(n_sites), rng.normal(0, 3, n_sites), rng.binomial(5, 0.5, n_sites)]
        )
    x, z, beta = np.array(x, float), np.array(z, float), np.array(beta, float)
    atoms = tuple(np.array(cluster, float) for cluster in gamma)
    if beta.shape != (len(atoms), x.shape[1]) or any(a.shape[1:] != z.shape[1:] for a in atoms):
        raise InputError(
            f"Each patient cluster needs {x.shape[1]} values of beta, and rows of {z.shape[1]} "
            "values of gamma: one for each column of x and of z."
        )

    labels = rng.integers(len(beta), size=len(x))
    site_labels = np.array([rng.integers(len(cluster), size=n_sites) for cluster in atoms])
    site_means = np.array([(z * a[r]).sum(axis=1) for a, r in zip(atoms, site_labels, strict=True)])
    means = (x * beta[labels]).sum(axis=1, keepdims=True) + site_means[labels]
    if sigma2_spatial > 0:
        means += rng.normal(size=means.shape) @ car_root(adjacency, rho, sigma2_spatial)
    complete = rng.normal(means, np.sqrt(sigma2))
    y = complete.copy()
    if c is not None:
        latents = rng.normal(c[0] + c[1] * means.reshape(len(x), -1, 6).mean(axis=2))
        lost = (latents > 0) & (latents > latents.min(axis=1, keepdims=True))
        y[np.repeat(lost, 6, axis=1)] = np.nan
    return Simulation(y, x, z, complete, labels, site_labels, beta, atoms)
