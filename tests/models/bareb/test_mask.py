"""Masked patients change no update, start or density.

Draws whose shape holds the patients are replaced by functions of their parameters. A padded chain
must then follow the unpadded one exactly, so any term of a masked patient shows.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxclust as jc
from jaxclust.inference.job import group_by_program
from jaxclust.models.blocks import Phase
from jaxclust.numerics import intervals, random
from tests.geweke import SEED, quick_jit
from tests.models.bareb import reference, robust_reference

pytestmark = pytest.mark.usefixtures("x64")

PADDED = 7
# These see the patients only through the statistics, as the coefficients do, and compile slowly.
HELD = "site_labels", "site_split_merge", "site_crossover"


def likeliest(_, logits, mask):
    return jnp.where(mask, logits, -jnp.inf).argmax(axis=-1).astype(jnp.int32)


def fix_draws(patch):
    patch.setattr(random, "normal", lambda _, shape=(): jnp.full(shape, 0.3))
    patch.setattr(random, "gamma", lambda _, shape: 0.9 * jnp.asarray(shape))
    patch.setattr(random, "truncated_normal", lambda _, lower: jnp.logaddexp(lower, 0))
    patch.setattr(intervals, "draw", lambda _, low, high: high - jnp.minimum(high - low, 1) / 2)
    patch.setattr(random, "categorical", likeliest)


@quick_jit
def chain(model):
    """The start, then some sweeps of warm-up, each with its record and its joint density."""
    blocks = dict.fromkeys(HELD)

    def step(state, iteration):
        key, phase = jax.random.fold_in(jax.random.key(SEED), iteration), Phase(iteration, 8)
        state, info = model.transition(key, state, phase, blocks=blocks)
        return state, (state, info.acceptance, model.record(state), model.log_joint(state))

    with pytest.MonkeyPatch.context() as patch:
        fix_draws(patch)
        start = model.initial_state(jax.random.key(SEED))
        return start, *jax.lax.scan(step, start, jnp.arange(6, dtype=jnp.int32))[1]


def differences(found, expected):
    """The names of the leaves that differ, once the padding is cut off."""
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves_with_path(expected), strict=True)
    return [
        jax.tree_util.keystr(path)
        for own, (path, other) in pairs
        if not np.allclose(own[tuple(map(slice, other.shape))], other, 1e-5, 1e-7, equal_nan=True)
    ]


@pytest.mark.parametrize(
    ("variant", "options"),
    [(reference, {"missingness": True}), (robust_reference, {})],
    ids=["paper", "robust"],
)
def test_a_padded_chain_follows_the_unpadded_one(variant, options):
    # Fixed draws would make atoms coincide, which repulsion forbids. It sees no patient.
    rng = np.random.default_rng(SEED)
    model = variant.example(rng, spatial=True, repulsive=False, **options)[0]
    padded = model.padded(PADDED)
    expected, found = jax.tree.map(np.asarray, (chain(model), chain(padded)))
    assert np.isfinite(expected[-1]).all()
    assert differences(found, expected) == []
    assert_allclose(found[3]["log_likelihood"][:, len(reference.X) :], 0)
    by_patient = {name for name, values in found[3].items() if values.shape[1:2] == (PADDED,)}
    assert by_patient == set(model.item_variables) & set(found[3])

    # The same patients do matter once they count.
    data = padded.data._replace(mask=np.ones(PADDED, bool))
    counted = chain(model.assemble(data, model.priors, model.options, None))
    assert "[1].sigma2" in differences(counted, expected)


def test_similar_studies_share_a_program_and_older_checkpoints_keep_their_rounds():
    study = jc.BAREB.simulate(n_patients=125)
    models = {n: jc.BAREB(study.y[:n], study.x[:n], n_clusters=2) for n in (115, 125)}
    assert len(group_by_program(models, 128)) == 1
    released = models[115].settings | {"site_rounds": 4}
    assert models[115].options.site_rounds == 5
    assert models[115].as_checkpointed(released).settings == released


@pytest.mark.parametrize("robust", [False, True])
def test_folds_of_any_size_share_a_program(robust):
    study = jc.BAREB.simulate(n_patients=14)
    model = jc.BAREB(np.round(study.y), study.x, study.z, n_clusters=2, robust=robust)
    folds = {size: model.subset(np.arange(size)) for size in (9, 10)}
    assert len(group_by_program(folds, 10)) == 1
    assert folds[9].padded(10).padded(11).mask.tolist() == [True] * 9 + [False] * 2
