"""Summaries of mixtures of normals, whose components are on the last axis."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

_MOST_STEPS = 100


def moments(weights: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each mixture."""
    centre = mean @ weights
    return centre, np.sqrt(((mean - centre[..., None]) ** 2 + sd**2) @ weights)


def interval(
    weights: np.ndarray, mean: np.ndarray, sd: np.ndarray, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    """The equal-tailed interval of each mixture."""
    shape, tail = mean.shape[:-1], (1 - probability) / 2
    sd = np.broadcast_to(sd, mean.shape).reshape(-1, len(weights))
    mean = mean.reshape(-1, len(weights))
    centre, spread = moments(weights, mean, sd)
    margin = ndtri(tail) * spread
    # The upper end is the mirror image's lower one, which keeps a small tail accurate.
    lower = _quantile(weights, mean, sd, tail, centre + margin)
    upper = -_quantile(weights, -mean, sd, tail, margin - centre)
    return lower.reshape(shape), upper.reshape(shape)


def _quantile(
    weights: np.ndarray, mean: np.ndarray, sd: np.ndarray, level: float, start: np.ndarray
) -> np.ndarray:
    """Newton's method on the probit scale, where one normal is a line, inside a bracket."""
    target = ndtri(level)
    own = mean + target * sd
    low, high, tolerance = own.min(axis=1), own.max(axis=1), 0.01 * sd.min(axis=1)
    point = np.clip(start, low, high)
    result, active = point.copy(), np.arange(len(point))
    for _ in range(_MOST_STEPS):
        scores = (point[:, None] - mean) / sd
        probit = ndtri(np.minimum(ndtr(scores) @ weights, 1.0))
        density = (np.exp(-0.5 * scores**2) / sd) @ weights
        low, high = np.where(probit < target, point, low), np.where(probit < target, high, point)
        # Between distant components the density is 0, and the bracket takes over.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = (target - probit) * np.exp(-0.5 * probit**2) / density
        # The error that a Newton step leaves is about its square.
        done = (np.abs(step) < tolerance) | (high - low < 0.01 * tolerance)
        newton = point + step
        inside = (newton >= low) & (newton <= high) & (done | (np.abs(step) < 0.9 * (high - low)))
        result[active] = point = np.where(inside, newton, (low + high) / 2)
        if done.all():
            break
        if done.any():
            active, point, low, high, tolerance, mean, sd = (
                part[~done] for part in (active, point, low, high, tolerance, mean, sd)
            )
    return result


def dependence(first: np.ndarray, second: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """P(U ≤ first, V ≤ second) − Φ(first) Φ(second), for correlated standard normals.

    This is the integral of Drezner and Wesolowsky (1990), to about 1e-5. Single precision is
    enough for that, and several times as fast.
    """
    largest = np.abs(correlation).max()
    count = 2 if largest < 0.4 else 4 if largest < 0.8 else 8 if largest < 0.95 else 32
    angle = np.arcsin(correlation).astype(np.float32)
    # Clipping changes nothing above 1e-9, and avoids slow subnormal numbers.
    first, second = (np.clip(part, -6, 6).astype(np.float32) for part in (first, second))
    product, squares = first * second, (first**2 + second**2) / 2
    total = np.zeros_like(product)
    for node, weight in _legendre(count):
        sine, cosine = np.sin(node * angle), np.cos(node * angle)
        total += weight * np.exp(np.maximum((product * sine - squares) / cosine**2, -50))
    return total * angle / (2 * np.pi)


@cache
def _legendre(count: int) -> list[tuple[float, float]]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return list(zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True))
