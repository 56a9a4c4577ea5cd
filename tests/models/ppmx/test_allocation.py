"""The allocation of new items, against the samplers' own similarities."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxclust as jc
from jaxclust.models.ppmx.regression.sampler.state import State
from jaxclust.models.ppmx.sampler.partition import own_similarity
from jaxclust.models.ppmx.similarities.marginal_allocation import MarginalAllocation
from jaxclust.models.ppmx.similarities.scores import Scores
from tests.geweke import SEED, quick_jit


def study(n, rng):
    groups = rng.integers(2, size=n)
    columns = {
        "a": rng.normal(groups),
        "years": rng.poisson(3 + 2 * groups),
        "kind": np.array(list("pqrr"))[rng.integers(3, size=n) + groups],
        "y": rng.normal(size=n),
    }
    return pd.DataFrame(columns), groups


def model_of(frame, columns=("a", "years", "kind"), **options):
    return jc.PPMx.from_frame(frame, response="y", covariates=columns, max_clusters=4, **options)


def encoded(model, values):
    """New items in the form of `model.data.covariates`."""
    table, form = model.study.similarity_x, model.options.similarity
    if model.options.learned:
        return Scores.of(table, values).features(model.priors.partition.weights)
    points, codes = table.coordinates(values)
    return type(model.data.covariates)(
        points[:, : form.n_continuous], codes[:, : form.n_categorical]
    )


@quick_jit
def log_priors_with(model, new, labels, cohesion):
    """The sampler's log prior with a new item in each component: (draws, items, components)."""

    def log_prior(labels, cohesion, item, label):
        rows = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), model.data.covariates, item)
        more = model.assemble(
            model.data._replace(covariates=rows), model.priors, model.options, None
        )
        state = State(jnp.append(labels, label), cohesion, None, None, None, None, cohesion)
        return own_similarity(model).log_prior(more, state)

    for axes in (None, None, None, 0), (None, None, 0, None), (0, 0, None, None):
        log_prior = jax.vmap(log_prior, axes)
    return log_prior(labels, cohesion, new, jnp.arange(4))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"columns": ["kind"]},
        {"similarity": "C"},
        {"similarity": "A", "distance": "arctan", "similarity_power": 0.7},
        {"similarity": None},
    ],
    ids=str,
)
def test_the_weights_are_those_of_the_sampler(options):
    rng = np.random.default_rng(SEED)
    (frame, groups), (new, _) = study(40, rng), study(6, rng)
    if "similarity" not in options:
        new.loc[0, "a"] = new.loc[1, "kind"] = np.nan
    model, cohesion = model_of(frame, **options), np.array([0.4, 2.0, 1.0])
    labels = np.stack([2 * groups, np.arange(40) % 4, np.arange(40) == 0])
    values = model.study.similarity_x.read(new, allow_missing=True)
    # All empty components give the same partition, and so share its probability.
    empty = np.stack([np.bincount(row, minlength=4) == 0 for row in labels])
    copies = np.where(empty, empty.sum(axis=1, keepdims=True), 1)[:, None]
    expected = log_priors_with(model, encoded(model, values), labels, cohesion) - np.log(copies)
    found = model.allocation_weights(labels, cohesion, values)
    np.testing.assert_allclose(found, softmax(expected, axis=2), rtol=1e-6, atol=1e-12)


def test_drawn_weights_vary_as_a_posterior_does():
    frame, groups = study(400, np.random.default_rng(SEED))
    labels, model = np.tile(2 * groups, (2000, 1)), model_of(frame)
    allocation, values = (
        MarginalAllocation(model, labels, np.ones(2000)),
        model.study.similarity_x.values[:20],
    )
    ((_, exact),), ((_, drawn),) = allocation.blocks(values), allocation.drawn(values)
    np.testing.assert_allclose(drawn[:, 0].mean(axis=0), exact[:, 0, 0], atol=0.02)
    assert drawn[:, 1].max() < 1e-20
    # Without covariates the weight is a binomial proportion.
    plain = MarginalAllocation(model_of(frame, ()), labels, np.ones(2000))
    ((_, shares),) = plain.drawn(np.empty((1, 0)))
    assert shares[:, 0].std() == pytest.approx(groups.std() / 20, rel=0.1)
    assert np.median(drawn[:, 0].std(axis=0)) > 0.02


@pytest.mark.parametrize("column", [0, 1], ids=["continuous", "tied"])
def test_a_step_between_fitted_values_gives_the_slope(column):
    frame, groups = study(2000, np.random.default_rng(SEED))
    model, rows = model_of(frame), np.arange(2000)
    allocation = MarginalAllocation(model, np.tile(groups, (20, 1)), np.ones(20))
    values, unit = model.study.similarity_x.values, np.eye(3)[column]
    ends = [allocation.of_fitted(values + step * unit, rows)[:, 1] for step in (-0.2, 0.2)]
    step = (0.2, 1)[column]
    far = [next(allocation.drawn(values + s * unit))[1][:, 1] for s in (-step, step)]
    expected = np.mean(far[1] - far[0]) / (2 * step)
    assert np.mean(ends[1] - ends[0]) / 0.4 == pytest.approx(expected, rel=0.1)
