"""Geweke's joint-distribution test, as many short chains that start from exact joint draws.

If (state, data) is drawn from a model's joint distribution, it still is after any number of sweeps
of a correct kernel. So every statistic of the two has the same mean before and after. Replicates
are independent: no burn-in or autocorrelation enters the thresholds, and each check here has a
false alarm rate of about ALARM, whatever the seed.

References
----------
Geweke (2004). Getting it right: joint distribution tests of posterior simulators. JASA.
"""

import functools
import os

import jax
import numpy as np
import pytest
from scipy import stats

from jaxclust.numerics import allocation, coupled_labels, fusion
from jaxclust.numerics.platforms import as_accelerator

ALARM = 1e-6
SEED = int(os.environ.get("JAXCLUST_TEST_SEED", "0"))


def quick_jit(function, level=0):
    """`jax.jit` for a program that takes longer to compile than to run."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": level})


def accelerator_jit(function, level=1, **options):
    """With an accelerator's algorithms, set so that even a few items move together."""

    @functools.wraps(function)
    def traced(*arguments, **keywords):
        with as_accelerator(), pytest.MonkeyPatch.context() as patch:
            patch.setattr(allocation, "_ROUNDS", 2)
            patch.setattr(coupled_labels, "_COLOURS", 2)
            return function(*arguments, **keywords)

    return jax.jit(traced, compiler_options={"xla_backend_optimization_level": level}, **options)


def by_platform(function, cpu=fusion.jit, **options):
    """The function under jit, for each value of `each_platform`."""
    return {"cpu": cpu(function, **options), "accelerator": accelerator_jit(function, **options)}


each_platform = pytest.mark.parametrize("platform", ["cpu", "accelerator"])


def take(tree, index):
    """Some of the replicates, which run along the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def advance(step, states, data=None, *, sweeps, batch):
    """Run `step(keys, states, data, sweep) -> (states, info)` on `batch` replicates at a time.

    One compiled `step` thus serves any multiple of `batch`. Returns the last states and info.
    """
    count = len(jax.tree.leaves(states)[0])
    assert count % batch == 0
    keys = jax.random.split(jax.random.key(SEED), (count // batch, sweeps, batch))
    ends = []
    for number in range(count // batch):
        current, given = take((states, data), slice(number * batch, (number + 1) * batch))
        for sweep in range(sweeps):
            current, info = step(keys[number, sweep], current, given, sweep)
        ends.append((current, info))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *ends)


def z_scores(before, after):
    """Paired z scores of the location and the spread of each statistic.

    Both arguments map names to arrays with replicates on the first axis. Values are squashed, so
    that the normal approximation holds far into its tails.
    """
    scores = {}
    for name in before:
        pair = np.array([before[name], after[name]], float).reshape(2, len(before[name]), -1)
        assert np.isfinite(pair).all(), f"{name} is not finite"
        scale = 2 * pair.std(axis=(0, 1))
        squashed = np.tanh((pair - pair.mean(axis=(0, 1))) / np.where(scale > 0, scale, 1))
        for moment, values in {"location": squashed, "spread": squashed**2}.items():
            change = values[1] - values[0]
            # The floor keeps rounding errors from counting as changes.
            z = change.sum(axis=0) / np.sqrt(np.sum(change**2, axis=0) + 1e-6)
            scores |= {f"{moment} of {name}[{k}]": float(value) for k, value in enumerate(z)}
    return scores


def drifts(before, after):
    """The z scores that are beyond chance: none, if the kernel is right."""
    scores = z_scores(before, after)
    limit = stats.norm.isf(ALARM / (2 * len(scores)))
    return {name: round(z, 1) for name, z in scores.items() if abs(z) > limit}


def stuck(before, after, share=0.05):
    """The statistics that changed in less than `share` of the replicates.

    A kernel that never moves has no drift either.
    """
    return [name for name in before if np.mean(~np.isclose(before[name], after[name])) < share]


def misfits(cells, probabilities):
    """The cells whose counts among independent draws fail an exact binomial test."""
    probabilities, total = np.asarray(probabilities), np.size(cells)
    counts = np.bincount(np.ravel(cells), minlength=len(probabilities))
    tails = np.minimum(
        stats.binom.cdf(counts, total, probabilities),
        stats.binom.sf(counts - 1, total, probabilities),
    )
    failed = np.flatnonzero(~(tails > ALARM / (2 * len(tails))))
    return {int(cell): (counts[cell] / total, probabilities[cell]) for cell in failed}
