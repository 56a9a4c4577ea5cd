"""Subsets keep the whole model's encodings, and padding changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclust as jc
from jaxclust.inference.job import group_by_program
from jaxclust.models.ppmx.gap_times import conditionals
from jaxclust.models.ppmx.gap_times.sampler.conditionals import _moments
from jaxclust.models.ppmx.similarities.scores import Scores
from tests.fixtures.format1.make import CASES, FOLDER

# The first item alone has a level, which every training set below lacks.
SEEN, UNSEEN = np.arange(4, 20), np.array([0, 1, 2, 3])


def ppmx():
    frame = jc.PPMx.simulate(n=20).frame.assign(kind=["rare"] + ["a", "b"] * 9 + ["a"])
    return jc.PPMx.from_frame(frame, response="y", covariates=["x1", "kind"]), frame[:4]


def gap_times():
    frame = jc.GapTimes.simulate(n_subjects=20).frame
    frame["kind"] = np.where(frame["id"] == 0, "rare", "usual")
    columns = {"covariates": ["age", "kind"], "time_varying": ["dose"]}
    model = jc.GapTimes.from_frame(frame, subject="id", gap="gap", event="event", **columns)
    return model, frame[frame["id"] < 4]


def rpc():
    survey = jc.RPC.simulate(n_subjects=20, n_items=4, n_levels=2, n_subpopulations=2)
    frame = survey.frame.astype({"subpopulation": str, "item1": object})
    frame.loc[0, ["subpopulation", "item1"]] = "zone", 9
    columns = {"items": survey.items, "subpopulation": "subpopulation"}
    return jc.RPC.from_frame(frame, **columns, max_clusters=3), frame[:4]


def assert_same(one, other):
    assert one.ids.equals(other.ids)
    jax.tree.map(np.testing.assert_array_equal, one, other)


@pytest.mark.parametrize("make", [ppmx, gap_times, rpc])
def test_subsets_share_a_program_and_can_be_cut_remade_and_saved(make):
    model, _ = make()
    part = model.subset(SEEN)
    assert part.ids.equals(model.ids[SEEN]) and part.settings == model.settings
    assert len(group_by_program({0: part, 1: model.subset(SEEN - 4)})) == 1
    assert_same(part.subset([5, 1]), model.subset([9, 5]))
    assert_same(part.replace(split_merge=2), model.replace(split_merge=2).subset(SEEN))
    assert_same(type(model).from_saved(*part.to_saved()), part)
    for positions in ([], [1, 1], [20], [-1], [True] * 20):
        with pytest.raises(jc.InputError, match="positions must"):
            model.subset(positions)


@pytest.mark.parametrize("make", [ppmx, gap_times])
def test_a_subset_that_lacks_a_level_encodes_new_items_as_the_whole_does(make):
    model, new = make()
    study = model.subset(SEEN).study
    items = study.read_new(new)
    np.testing.assert_array_equal(items.x, model.study.x[UNSEEN])
    scores = Scores.of(study.similarity_x, model.study.similarity_x.values)
    found = scores.features(model.subset(SEEN).priors.partition.weights)
    np.testing.assert_allclose(found, model.data.covariates)


def test_a_survey_keeps_the_answer_and_the_subpopulation_that_it_lacks():
    model, new = rpc()
    part = model.subset(SEEN)
    np.testing.assert_array_equal(part.study.read_new(new).answers, model.study.answers[UNSEEN])
    np.testing.assert_array_equal(part.data.valid, model.data.valid)
    assert part.data.answered[-1].tolist() == [0] * 4


@pytest.mark.parametrize("name", ["ppmx", "gap_times", "rpc"])
def test_held_out_scores_are_those_of_score(name):
    fit, order = jc.load(FOLDER / f"{name}.fit.nc"), np.array([3, 0, 4, 1, 2])
    scores = fit.score(CASES[name]()[1])
    assert scores.index.equals(fit.model.ids[:5])
    found = fit.results.held_out_scores(fit.model.subset(order))
    np.testing.assert_allclose(found, scores.iloc[order])


def test_padded_gaps_change_no_update(x64, quick_compile):
    padded = gap_times()[0].subset(SEEN[::-1])
    data, real = padded.data, padded.data.real
    complete, censored = np.split(real, [len(data.log_complete)])
    assert not complete.all() and not censored.all()
    bare = data._replace(
        log_complete=data.log_complete[complete],
        log_waited=data.log_waited[censored],
        real=None,
        **{name: getattr(data, name)[real] for name in ("subject", "number", "w")},
    )
    bare = padded.assemble(bare, padded.priors, padded.options, None)
    np.testing.assert_array_equal(
        np.bincount(bare.data.subject), np.bincount(gap_times()[0].study.subject)[SEEN[::-1]]
    )
    eta = np.random.default_rng(0).exponential(size=len(real))

    @jax.jit
    def outcomes(model, eta):
        key = jax.random.key(0)
        state = model.initial_state(key)._replace(eta=eta)
        state = conditionals.update_coefficients(key, model, state)
        state = conditionals.update_shapes(key, model, state).state
        rows = conditionals.whitened_rows(model, state)
        moments = _moments(model.data, rows, model.data.subject, 16)
        table = conditionals.subject_log_likelihood(model.data, state)
        return state._replace(eta=0, log_censored=0), moments, table, model.log_joint(state)

    found, expected = outcomes(padded, jnp.asarray(eta)), outcomes(bare, jnp.asarray(eta[real]))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9), found, expected)
