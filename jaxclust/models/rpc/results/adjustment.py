"""Widen the draws of a weighted fit to the design-based variance.

The sampler draws each label without its weight, and then weights the counts. Its draws are centred
near the weighted estimate. Their spread ignores the strata and sampling units, and is not that of
a simple random sample either: it is the spread of a complete-data posterior with the weights as
frequencies, plus the noise of the labels, which enters with the squares of the weights.

The design-based variance is H⁻¹ J H⁻¹, where H is the curvature of the weighted log posterior with
the labels summed out, and J is the variance of its gradient between sampling units.

- Some combinations of ν and the profiles are not identified, so H is nearly singular and J is 0
  there. Those directions are left out of the sandwich, and keep the spread that the draws have.
- J has no more rank than the design has units. So each probability vector, and the outcome's
  effects, is mapped to its own block of the covariance, on the log-ratio scale.
- No direction is narrowed, and the variance allows for the design's degrees of inflation.

References
----------
Williams and Savitsky (2021). Uncertainty estimation for pseudo-Bayesian inference under complex
sampling. International Statistical Review 89, 72-107.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy import linalg, special
from tqdm.auto import tqdm

from jaxclust.models.protocol import present
from jaxclust.models.rpc.sampler import outcome
from jaxclust.models.rpc.sampler.state import Effects
from jaxclust.models.rpc.study.survey import Survey
from jaxclust.numerics.chunks import chunks, evenly_spaced
from jaxclust.numerics.rules import own_program

MOST_PARAMETERS = 6000
_SUBJECTS, _DIRECTIONS = 512, 32
# The number of sampling units whose gradients are held at a time.
_UNITS = 4 * _SUBJECTS
# On the log-ratio scale a flat prior has about this curvature. It stands in for all the priors.
_PRIOR_CURVATURE = 0.25
_UNIDENTIFIED_DRAWS = 500


class Parameters(NamedTuple):
    """The parameters, with the blocks that are adjusted separately on their last axes.

    Parts that the model lacks are None. `local` has the profiles of all subpopulations side by
    side, and `local_weights` their shares. `effects` has ξ, γ and any log σ² in standard units, so
    that their curvatures are comparable. The flattened coefficients of a `logit` for membership
    take the place of `pi` in the likelihood.
    """

    pi: Any
    theta: Any
    nu: Any = None
    local: Any = None
    local_weights: Any = None
    effects: Any = None
    logit: Any = None


class Layout(NamedTuple):
    """`valid` marks the levels of each item, and `owner` is each local profile's subpopulation."""

    valid: np.ndarray
    owner: np.ndarray


class Subjects(NamedTuple):
    """The subjects' data. Every array has the subjects on its first axis."""

    answers: Any
    subpopulation: Any
    outcome: Any
    membership: Any


def _unconstrained(values: Parameters, layout: Layout) -> Parameters:
    def log_ratios(shares: np.ndarray, valid: np.ndarray | bool = True) -> Any:
        logs = np.log(np.maximum(shares, 1e-12, dtype=float))
        return valid * (logs - logs.mean(axis=-1, where=valid, keepdims=True))

    found = Parameters(log_ratios(values.pi), log_ratios(values.theta, layout.valid))
    if values.nu is not None:
        found = found._replace(
            nu=special.logit(np.clip(values.nu, 1e-6, 1 - 1e-6))[..., None],
            local=log_ratios(values.local, layout.valid),
            local_weights=log_ratios(values.local_weights),
        )
    return found._replace(effects=values.effects, logit=values.logit)


def _constrained(at: Parameters, layout: Layout, xp: ModuleType) -> Parameters:
    """Invert `_unconstrained`, with `scipy.special` or `jax.scipy.special` as `xp`."""

    def profiles(logits: Array) -> Any:
        return xp.softmax(logits - 1e4 * ~layout.valid, axis=-1)

    found = Parameters(
        xp.softmax(at.pi, axis=-1), profiles(at.theta), effects=at.effects, logit=at.logit
    )
    if at.nu is None:
        return found
    shares = xp.softmax(at.local_weights, axis=-1)
    shares /= shares @ (layout.owner[:, None] == layout.owner)
    return found._replace(
        nu=xp.expit(at.nu[..., 0]), local=profiles(at.local), local_weights=shares
    )


def _log_likelihoods(at: Parameters, layout: Layout, subjects: Subjects) -> Array:
    """Return each subject's log likelihood, with all labels summed out."""
    values = _constrained(at, layout, jax.scipy.special)
    probabilities, scores = values.theta[None], jnp.log(values.pi)
    if values.logit is not None:
        logits = subjects.membership @ values.logit.reshape(len(values.pi), -1).T
        scores = jax.nn.log_softmax(logits)[:, None]
    if values.nu is not None:
        nu = values.nu[layout.owner][:, None, :, None]
        probabilities = nu * probabilities + (1 - nu) * values.local[:, None]
        elsewhere = layout.owner != subjects.subpopulation[:, None]
        scores += (jnp.log(values.local_weights) - 1e4 * elsewhere)[..., None]
    table = jnp.log(jnp.where(layout.valid, probabilities, 1)).reshape(-1, layout.valid.size)
    given = jax.nn.one_hot(subjects.answers, layout.valid.shape[1]).reshape(-1, layout.valid.size)
    scores += (given @ table.T).reshape(len(given), *probabilities.shape[:2])
    if values.effects is not None:
        ends = np.cumsum([len(values.pi), subjects.outcome.design.shape[1]]).tolist()
        levels, coefficients, rest = jnp.split(values.effects, ends)
        effects = Effects(levels, coefficients, jnp.exp(rest[0]) if len(rest) else None)
        scores += outcome.log_likelihoods(subjects.outcome, effects).T[:, None]
    return jax.nn.logsumexp(scores, axis=(1, 2))


@jax.jit
def _derivatives(at: Parameters, layout: Layout, subjects: Subjects, weights: Array) -> Any:
    """Return each subject's weighted gradient, and minus the Hessian of their sum."""
    flat, unravel = ravel_pytree(at)

    def of_one(subject: Subjects) -> Array:
        alone = jax.tree.map(lambda values: values[None], subject)
        return jax.grad(lambda flat: _log_likelihoods(unravel(flat), layout, alone)[0])(flat)

    gradient = jax.grad(lambda flat: weights @ _log_likelihoods(unravel(flat), layout, subjects))
    along = jax.linearize(gradient, flat)[1]
    rows = lax.map(
        lambda k: along(jax.nn.one_hot(k, len(flat))), jnp.arange(len(flat)), batch_size=_DIRECTIONS
    )
    return weights[:, None] * jax.vmap(of_one)(subjects), -rows


def _curvature_and_root(
    at: Parameters, layout: Layout, study: Survey, everyone: Subjects, bar: tqdm
) -> tuple[np.ndarray, np.ndarray]:
    """Return minus the weighted log likelihood's Hessian, and a root of its gradient's variance.

    With a logit, π has no gradient. Its columns hold the variation of the shares for a fixed logit.
    """
    design, size = present(study.design), sum(part.size for part in jax.tree.leaves(at))
    curvature = np.zeros((size, size))
    shares = None if at.logit is None else _Shares.of(at.logit, everyone.membership, study)

    def unit_totals() -> Iterator[np.ndarray]:
        for units, members in design.blocks(_UNITS):
            totals = np.zeros((len(units), size))
            for part in chunks(len(members), 1, budget=_SUBJECTS):
                # Padded with weights of 0, so that all chunks share a program.
                own, rows = members[part], np.resize(members[part], _SUBJECTS)
                weights = study.weights[rows] * (np.arange(_SUBJECTS) < len(own))
                subjects = jax.tree.map(lambda values, rows=rows: values[rows], everyone)
                with own_program():
                    gradients, more = jax.device_get(_derivatives(at, layout, subjects, weights))
                curvature[:] += more
                np.add.at(totals, design.unit[own] - units.start, gradients[: len(own)])
                bar.update(len(own))
            if shares is not None:
                places = design.unit[members] - units.start
                np.add.at(totals[:, : len(at.pi)], places, shares.influence[members])
            yield totals

    return curvature, design.variance_root(unit_totals())


def _widened(deviations: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Give centred draws (blocks, draws, size) the covariance `target` where that is wider."""
    spreads, axes = np.linalg.eigh(deviations.mT @ deviations / deviations.shape[1])
    varies = spreads > 1e-9 * spreads[:, -1:] + 1e-20
    roots = np.sqrt(np.where(varies, spreads, 1))[:, None]
    whiten, colour = axes * varies[:, None] / roots, (axes * roots).mT
    ratios, turn = np.linalg.eigh(whiten.mT @ target @ whiten)
    growth = turn * (np.sqrt(np.maximum(ratios, 1)) - 1)[:, None] @ turn.mT
    return deviations + deviations @ (whiten @ growth @ colour)


class _Shares(NamedTuple):
    """The derivatives of the log ratios of the classes' shares, which are means over subjects.

    `jacobian` is with respect to the logit, and `influence` is each subject's for a fixed logit.
    """

    jacobian: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(cls, logit: np.ndarray, design: np.ndarray, study: Survey) -> _Shares:
        own = special.softmax(design @ logit.reshape(-1, design.shape[1]).T, axis=1)
        weights, identity = study.weights[:, None] / study.weights.sum(), np.eye(own.shape[1])
        shares = np.sum(weights * own, axis=0)
        slopes = np.einsum("ik,ikl,ic->lck", weights * own, identity - own[:, None], design)
        to_ratios = (identity - 1 / len(shares)) / shares[:, None]
        return cls(slopes.reshape(len(logit), -1) @ to_ratios, weights * (own - shares) @ to_ratios)


def adjust(
    draws: Parameters, layout: Layout, study: Survey, subjects: Subjects, *, progress: bool = False
) -> Parameters:
    """Adjust draws that lie along the first axis. Probabilities stay on the simplex."""
    assert study.design is not None
    free, tree = jax.tree.flatten(_unconstrained(draws, layout))
    means = jax.tree.map(lambda values: values.mean(axis=0, dtype=float), draws)
    at, total = _unconstrained(means, layout), int(study.counted.sum())
    with tqdm(
        desc="adjusting for the design", total=total, unit=" subjects", disable=not progress
    ) as bar:
        curvature, root = _curvature_and_root(at, layout, study, subjects, bar)
    of_pi = slice(len(means.pi))
    if means.logit is not None:
        between, root[:, of_pi] = root[:, of_pi].copy(), 0
    information, axes = linalg.eigh(curvature, overwrite_a=True)
    information = np.maximum(information, 0)
    # The data's share in what is known of each direction: 0 if it is not identified.
    share = information / (information + _PRIOR_CURVATURE)
    inflation = special.stdtrit(study.design.degrees_of_freedom, 0.975) / special.ndtri(0.975)
    root = root @ axes * (inflation * share / (information + _PRIOR_CURVATURE)) @ axes.T
    kept = evenly_spaced(len(free[0]), _UNIDENTIFIED_DRAWS)
    some = np.hstack([part[kept].reshape(len(kept), -1) for part in free])
    unidentified = (some - some.mean(axis=0)) @ axes * (1 - share) @ axes.T / np.sqrt(len(kept))
    if means.logit is not None:
        jacobian = _Shares.of(means.logit, subjects.membership, study).jacobian
        for part in (root, unidentified):
            part[:, of_pi] = part[:, -len(means.logit) :] @ jacobian
        root[:, of_pi] += inflation * between
    columns = np.split(
        np.vstack([root, unidentified]), np.cumsum([part[0].size for part in free])[:-1], 1
    )
    adjusted = []
    for part, own in zip(free, columns, strict=True):
        blocks, own = (a.reshape(len(a), -1, part.shape[-1]).swapaxes(0, 1) for a in (part, own))
        centre = blocks.mean(axis=1, keepdims=True)
        widened = centre + _widened(blocks - centre, own.mT @ own)
        adjusted.append(widened.swapaxes(0, 1).reshape(part.shape))
    return _constrained(jax.tree.unflatten(tree, adjusted), layout, special)
