"""Many chains of the regression model's partition moves, on the six items of `reference`.

Each move is compiled apart, so that all tests and all combinations of moves share the programs.
"""

import functools

import jax
import numpy as np
import pytest

from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.ppmx.regression.sampler import conditionals, paper
from jaxclust.models.ppmx.regression.sampler.state import State
from jaxclust.models.ppmx.sampler import split_merge
from jaxclust.models.ppmx.similarities import spread
from jaxclust.numerics import fusion
from jaxclust.numerics.counter import quick_key
from jaxclust.numerics.metropolis import initial_tuning
from jaxclust.priors.ngg import NGG
from tests import geweke
from tests.models.ppmx import reference
from tests.models.ppmx.reference import Prior

BATCH = 2000
PRIORS = {
    "A, arctan, three components": Prior(
        "A", "arctan", 3, kappa=2.0, lam=1.2, similarity_power=0.7
    ),
    "B, unsquared": Prior("B", "unsquared", similarity_power=2.0, lam=0.8),
    "C": Prior(),
    "C, sigma 0": Prior(sigma=0.0, kappa=1.3),
    "no similarity": Prior(None),
}
every_prior = pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)


@functools.cache
def model_of(prior):
    return PPMx.from_frame(
        reference.FRAME,
        response="y",
        covariates=["a"],
        similarity_covariates=reference.SIMILARITY_COLUMNS,
        **reference.REGRESSION_PRIORS,
        **prior._asdict(),
    )


def tunings(count):
    tuning = initial_tuning(np.zeros(1), 1.5)
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), tuning)


def states_at(labels, log_u):
    return State(labels, log_u, None, None, np.zeros(labels.shape), tunings(len(labels)))


def exact_draws(prior, batches):
    rng = np.random.default_rng(geweke.SEED)
    return states_at(*prior.draw(rng, prior.posterior(), batches * BATCH))


def one_cluster():
    return states_at(np.zeros((BATCH, reference.N), np.int32), np.zeros(BATCH))


def _compiled(number, block):
    """A term is dropped where its traced switch is 1, so one compilation serves every fault."""

    def move(model, keys, states, dropped):
        allocation, auxiliary = split_merge.log_allocation, NGG.log_auxiliary

        def faulty_allocation(*arguments):
            return (1 - dropped["allocation"]) * allocation(*arguments)

        def faulty_auxiliary(self, log_u, n_items):
            return auxiliary(self, log_u, n_items) - dropped["Jacobian of u"] * log_u

        def one(key, state):
            return block(quick_key(jax.random.fold_in(key, number)), model, state)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(split_merge, "log_allocation", faulty_allocation)
            patch.setattr(NGG, "log_auxiliary", faulty_auxiliary)
            return jax.vmap(one)(keys, states)

    plain, fused = geweke.quick_jit(move, level=1), fusion.jit(move)
    # The kernel tests fuse the squared distance, so here the other two take that path.
    return lambda model, *rest: (
        plain if model.options.similarity.distance == "squared" else fused
    )(model, *rest)


_MOVES = {
    "labels": _compiled(0, lambda *arguments: (paper.update_labels(*arguments), None)),
    "split_merge": _compiled(1, conditionals.split_or_merge),
    "u": _compiled(2, spread.update_u),
}


def run(prior, states, moves, sweeps, fault=None):
    """The last states, and the acceptance probabilities of the last move."""
    dropped = {name: np.float64(name == fault) for name in ("allocation", "Jacobian of u")}
    # u does not depend on the similarity, so one program serves them all.
    plain = model_of(prior._replace(similarity=None, distance="squared", max_clusters=reference.N))

    def step(keys, states, *_):
        for name in moves:
            model = plain if name == "u" else model_of(prior)
            states, rates = _MOVES[name](model, keys, jax.tree.map(np.asarray, states), dropped)
        return states, rates

    return geweke.advance(step, states, sweeps=sweeps, batch=BATCH)
