"""Masked items change nothing, whatever they hold and wherever they stand."""

import jax
import numpy as np
import pytest

from jaxclust.models.ppmx.regression.model import PPMx
from tests import geweke
from tests.models.ppmx import chains, reference

pytestmark = pytest.mark.usefixtures("x64")

# The item of the six that each row copies, and whether the row counts.
ROWS = np.array([3, 0, 1, 2, 1, 3, 4, 5, 4])
MASK = np.array([0, 1, 1, 1, 0, 1, 1, 1, 0], bool)


def with_masked_rows(model):
    """The six items among three masked ones, whose numbers are absurd."""
    data = jax.tree.map(lambda rows: np.array(rows)[ROWS], model.data)
    data.design[~MASK, 1:] = 300
    points = getattr(data.covariates, "points", data.covariates)
    points[~MASK] = 50
    if not model.study.levels:
        data.y[~MASK] = -4000
    return PPMx.assemble(data._replace(mask=MASK), model.priors, model.options, model.source)


@pytest.mark.parametrize("name", ["C", "A, arctan, three components"])
def test_the_papers_sweep_keeps_the_enumerated_posterior(name):
    prior = chains.PRIORS[name]
    model, start = with_masked_rows(chains.model_of(prior)), chains.exact_draws(prior, 2)
    count, n_components = len(start.labels), model.options.n_components
    # At first the masked items hold a component of their own, where one is free.
    labels = np.where(MASK, start.labels[:, ROWS], n_components - 1).astype(np.int32)
    blank = (
        np.zeros((count, n_components, 2)),
        np.ones((count, n_components)),
        np.zeros(labels.shape),
    )
    states = start._replace(labels=labels, beta=blank[0], sigma2=blank[1], log_predictive=blank[2])
    sweep = geweke.quick_jit(jax.vmap(model.transition), level=1)
    end, info = geweke.advance(
        lambda keys, now, *_: sweep(keys, now), states, sweeps=4, batch=count
    )

    cells = reference.cell(end.labels[:, MASK])
    assert not geweke.misfits(cells, prior.posterior())
    assert not geweke.drifts({"u": start.log_u}, {"u": end.log_u})
    assert np.mean(cells != reference.cell(start.labels)) > 0.5
    assert (info.failed_block == -1).all() and not end.log_predictive[:, ~MASK].any()


@pytest.mark.parametrize("similarity", ["model", "C"])
def test_padding_changes_neither_the_density_nor_the_start(similarity):
    frame = PPMx.simulate(n=6).frame
    model = PPMx.from_frame(frame, response="y", covariates=["x1"], similarity=similarity)
    padded = model.padded(9)
    assert padded.mask.tolist() == [True] * 6 + [False] * 3 and model.padded(6).mask.all()
    padded.data.y[6:], padded.data.design[6:] = 1e4, -70

    @geweke.quick_jit
    def start(model):
        state = model.initial_state(jax.random.key(geweke.SEED))
        return state.labels[:6], state.sigma2, state.log_u, model.log_joint(state)

    for found, expected in zip(start(padded), start(model), strict=True):
        np.testing.assert_allclose(found, expected)
