"""RPC from a table to a fit."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxclust as jc
from jaxclust.models.rpc.sampler import conditionals
from jaxclust.models.rpc.sampler.state import Local, State
from jaxclust.partitions.overlap import adjusted_rand_index
from tests import geweke
from tests.models.rpc import reference
from tests.models.rpc.reference import SEVEN

FITTED, N_COMPONENTS = 450, 10


@pytest.fixture(scope="module")
def truth():
    sizes = {"n_subjects": 540, "n_items": 40, "n_subpopulations": 3}
    return jc.RPC.simulate(seed=geweke.SEED, missing=0.05, **sizes)


@pytest.fixture(scope="module")
def rows(truth):
    """The rows to fit, and those held out."""
    return np.split(np.random.default_rng(geweke.SEED).permutation(len(truth.frame)), [FITTED])


@pytest.fixture(scope="module")
def fit(truth, rows):
    model = jc.RPC.from_frame(
        truth.frame.iloc[rows[0]],
        items=truth.items,
        subpopulation="subpopulation",
        max_clusters=N_COMPONENTS,
        max_local_clusters=3,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ConvergenceWarning)
        return jc.sample(model, seed=geweke.SEED, chains=2, warmup=300, draws=60, progress=False)


@pytest.fixture(scope="module")
def true_cluster(fit, truth, rows):
    """The true cluster of most members of each estimated cluster."""
    return pd.crosstab(fit.partition().to_numpy(), truth.labels[rows[0]]).to_numpy().argmax(axis=1)


def test_the_simulated_truth_is_recovered(fit, truth, rows, true_cluster):
    assert sorted(true_cluster[:3]) == [0, 1, 2]
    partition = fit.partition().to_numpy()
    assert np.mean((partition < 3) & (true_cluster[partition] == truth.labels[rows[0]])) > 0.97
    # An item that is local in every subpopulation hides its global pattern.
    visible = (truth.nu > 0.5).any(axis=0)
    modes = 1 + truth.theta_global[true_cluster[:3]].argmax(axis=2)
    assert np.mean((fit.modal_patterns().to_numpy()[:3] == modes)[:, visible]) > 0.95
    # Nor do the data tell ν where all clusters have the same pattern.
    telling = (modes != modes[0]).any(axis=0) & visible
    assert np.mean(((fit.nu_table().to_numpy() > 0.5) == (truth.nu > 0.5))[:, telling]) > 0.9


def test_empty_clusters_are_not_stored(fit):
    draws = fit.draws
    stored = draws["theta_global"].shape[2]
    assert stored == draws["pi"].shape[2] == draws["n_clusters"].max() < N_COMPONENTS
    occupied = reference.one_hot(draws["labels"], stored).any(axis=2)
    np.testing.assert_array_equal(occupied.sum(axis=2), draws["n_clusters"])
    np.testing.assert_array_equal(draws["pi"] > 0, occupied)
    totals = draws["theta_global"].sum(axis=4)
    np.testing.assert_allclose(totals, np.broadcast_to(occupied[..., None], totals.shape), 1e-5)


def test_the_stored_likelihood_is_that_of_the_stored_draw(fit):
    survey = reference.Survey(fit.model.study.answers, fit.model.study.subpopulation)
    for chain in range(2):
        draw = {name: values[chain, -1] for name, values in fit.draws.items()}
        kept, profiles = draw["pi"] > 0, draw["theta_local"][..., None]
        local = Local(special.logit(draw["nu"]), None, np.zeros((3, 1)), profiles, None, None)
        theta = np.moveaxis(draw["theta_global"][kept], 0, -1)
        state = State(None, np.log(draw["pi"][kept]), theta, local, None)
        excess = draw["log_likelihood"] - special.logsumexp(
            reference.label_scores(survey, state), axis=1
        )
        # The empty clusters, which are not stored, add a little for a few subjects.
        assert excess.min() > -1e-4
        assert np.median(excess) < 1e-4


def test_a_saved_fit_predicts_new_subjects_alike(fit, truth, rows, true_cluster, tmp_path):
    new = truth.frame.iloc[rows[1]]
    shares = fit.predict(new)
    assert shares.index.equals(new.index)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert np.mean(true_cluster[shares.to_numpy().argmax(axis=1)] == truth.labels[rows[1]]) > 0.9

    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    assert loaded.model.settings == fit.model.settings
    jax.tree.map(np.testing.assert_array_equal, loaded.draws, fit.draws)
    pd.testing.assert_series_equal(loaded.partition(), fit.partition())
    pd.testing.assert_frame_equal(loaded.predict(new), shares)


def test_a_thousand_items_do_not_underflow_in_single_precision():
    # Neither size is a multiple of the blocks in which the scores are added up.
    sizes = {"n_subjects": 150, "n_items": 1003, "n_subpopulations": 2}
    truth = jc.RPC.simulate(seed=geweke.SEED, missing=0.05, **sizes)
    answers = truth.frame[truth.items].fillna(0).to_numpy(int) - 1
    survey = reference.Survey(answers, truth.frame["subpopulation"].to_numpy() - 1)
    profiles = truth.theta_local[..., None]
    local = Local(special.logit(truth.nu), None, np.zeros((2, 1)), profiles, None, None)
    theta = np.moveaxis(truth.theta_global, 0, -1)
    state = State(np.zeros(150, np.int32), np.log(truth.pi), theta, local, None)

    with jax.enable_x64(False):
        model = survey.model(max_clusters=3, max_local_clusters=1)
        end = geweke.quick_jit(conditionals.update_labels)(jax.random.key(0), model, state)
    expected = special.logsumexp(reference.label_scores(survey, state), axis=1)
    assert end.log_likelihood.dtype == np.float32
    assert expected.max() < np.log(np.finfo(float).tiny)
    np.testing.assert_allclose(end.log_likelihood, expected, rtol=1e-5)
    np.testing.assert_array_equal(end.labels, truth.labels)


def test_the_default_priors_are_the_papers():
    assert jax.tree.map(float, SEVEN.model().priors[:6]) == (1 / 50, 1 / 50, 1, 1, 1, 1)
    priors = SEVEN.model(max_clusters=8, max_local_clusters=4).priors
    assert (priors.concentration, priors.local_concentration) == (1 / 8, 1 / 4)
    assert jax.tree.map(float, SEVEN.model(**reference.PRIORS).priors[:6]) == (
        0.7,
        1.6,
        0.5,
        2.5,
        3,
        2,
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_clusters", 0),
        ("max_clusters", 2.5),
        ("max_clusters", 10**6),
        ("max_local_clusters", 0),
        ("local", "no"),
        ("start", "random"),
        ("split_merge", -1),
        ("keep_empty", 1),
        ("concentration", 0),
        ("local_concentration", -1),
        ("theta_concentration", np.nan),
        ("local_theta_concentration", "flat"),
        ("beta_prior", 1),
        ("beta_prior", (1, 0)),
        ("max_cluster", 5),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(jc.InputError, match=rf"\b{name}\b"):
        SEVEN.model(**{name: value})


def test_the_spread_start_finds_clusters_that_exist_in_one_subpopulation_only():
    """Read as local deviations, they leave a mode of two clusters that no move escapes."""
    rng = np.random.default_rng(geweke.SEED)
    place, shared, own = np.indices((2, 2, 2)).reshape(3, -1).repeat(100, axis=1)
    modes = np.repeat(shared[:, None], 40, axis=1)
    modes[place == 1, 20:] = 2 + own[place == 1, None]
    answers = np.where(rng.random(modes.shape) < 0.7, modes, rng.integers(4, size=modes.shape))
    model = jc.RPC(answers, place, max_clusters=20, max_local_clusters=2)
    with jax.enable_x64(True):
        state = jc.jit(lambda key: model.algorithm().init(key))(jax.random.key(geweke.SEED))
    truth = shared + 2 * place * (1 + own)
    assert adjusted_rand_index(state.labels[place == 1], truth[place == 1]) > 0.8
