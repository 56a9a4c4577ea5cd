"""RPC's results on hand-made draws, against brute force."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, ndtr

from jaxclust import Fit, InputError, load
from jaxclust.models.rpc.model import RPC
from jaxclust.models.rpc.results import predict
from jaxclust.numerics.chunks import chunks

LEVELS = {"fruit": ["high", "low"], "fish": [1, 3, 7], "salt": [5]}
SITES = ["north", "south"]
TRUTH = np.repeat([0, 1], [8, 4])
N_COMPONENTS, RUN = 4, (2, 6)


def survey():
    columns = {item: (levels * 12)[:12] for item, levels in LEVELS.items()}
    frame = pd.DataFrame(columns, pd.Index(list("abcdefghijkl"), name="who"), dtype=object)
    frame.iloc[3, 1] = frame.iloc[5] = None
    return frame.assign(site=np.repeat(SITES, [5, 7]))


def handmade(local=True, keep_empty=False):
    """A fit with shuffled components in each draw, and places of clusters 0, 1 and an extra."""
    rng = np.random.default_rng(1)

    def profiles(*shape):
        values = rng.random((*shape, 3, 3)) * [[1, 1, 0], [1, 1, 1], [1, 0, 0]]
        return (values / values.sum(axis=-1, keepdims=True)).astype(np.float32)

    n_components = rng.random((*RUN, N_COMPONENTS)).argsort()
    roles = np.tile(TRUTH, (*RUN, 1))
    roles[:, 0, -1] = 2  # A surplus cluster, split from cluster 1.
    labels = np.take_along_axis(n_components, roles, axis=2)
    occupied = (labels[..., None] == np.arange(N_COMPONENTS)).any(axis=2)
    draws = {
        "labels": labels.astype(np.int8),
        "log_likelihood": -rng.random(labels.shape),
        "n_clusters": occupied.sum(axis=2),
        "pi": rng.dirichlet(np.ones(N_COMPONENTS), RUN) * (occupied | keep_empty),
        "theta_global": profiles(*RUN, N_COMPONENTS) * (occupied | keep_empty)[..., None, None],
    }
    if local:
        draws["nu"], draws["beta"] = rng.random((*RUN, 2, 3)), rng.random((*RUN, 2))
        draws["theta_local"] = profiles(*RUN, 2)
    options = {"max_clusters": N_COMPONENTS, "local": local, "keep_empty": keep_empty}
    model = RPC.from_frame(survey(), items=list(LEVELS), subpopulation="site", **options)
    return Fit(model, draws, {}, {}), n_components


def probability(draws, at, component, site, item, level):
    j, code = list(LEVELS).index(item), LEVELS[item].index(level)
    theta = (
        draws["theta_global"][at][component, j, code]
        if component is not None
        else 1 / len(LEVELS[item])
    )
    if "nu" not in draws:
        return theta
    nu = draws["nu"][at][SITES.index(site), j]
    return nu * theta + (1 - nu) * draws["theta_local"][at][SITES.index(site), j, code]


@pytest.mark.parametrize("keep_empty", [False, True])
@pytest.mark.parametrize("local", [False, True])
def test_membership_and_score_equal_brute_force(local, keep_empty, monkeypatch):
    monkeypatch.setattr(predict, "chunks", partial(chunks, budget=20))
    (fit, n_components), frame = handmade(local, keep_empty), survey()
    shares, scores = np.zeros((12, 2)), np.zeros(12)
    for i, row in enumerate(frame.to_dict("records")):
        given = [(item, row[item]) for item in LEVELS if pd.notna(row[item])]
        for at in np.ndindex(RUN):
            pi = fit.draws["pi"][at]
            joint = [
                weight
                * np.prod([probability(fit.draws, at, component, row["site"], *a) for a in given])
                for component, weight in [*enumerate(pi), (None, 1 - pi.sum())]
            ]
            first, second, surplus = (joint[component] for component in n_components[at][:3])
            pooled = np.array([first, second + surplus * (at[1] == 0)])
            shares[i] += pooled / pooled.sum() / 12
            scores[i] += sum(joint) / 12
    assert_array_equal(fit.partition(), TRUTH)
    assert_allclose(fit.predict(), shares, rtol=1e-5)
    new = frame[::-1] if local else frame[::-1].drop(columns="site")
    assert_allclose(fit.predict(new), shares[::-1], rtol=1e-5)
    assert_allclose(fit.score(new), np.log(scores[::-1]), atol=1e-5)
    pd.testing.assert_frame_equal(fit.classify(new), fit.predict(new))


def test_tables_follow_the_clusters_in_the_users_labels():
    fit, n_components = handmade()
    ordered = np.array(
        [fit.draws["theta_global"][at][n_components[at][:3]] for at in np.ndindex(RUN)]
    )
    # In each chain's first draw, one of the four members of cluster 1 is in a surplus component.
    followed, split = ordered[:, :2].copy(), [0, RUN[1]]
    followed[split, 1] = 0.75 * ordered[split, 1] + 0.25 * ordered[split, 2]
    local = fit.draws["theta_local"].reshape(12, 2, 3, 3)
    for table, values, owners in (
        (fit.profiles(probability=0.5), followed, [0, 1]),
        (fit.local_profiles(probability=0.5), local, SITES),
    ):
        assert len(table) == 12
        for owner, item, level, *found in table.itertuples(index=False):
            cell = values[
                :, owners.index(owner), list(LEVELS).index(item), LEVELS[item].index(level)
            ]
            assert_allclose(found, [cell.mean(), *np.quantile(cell, [0.25, 0.75])], rtol=1e-5)
    for j, (item, levels) in enumerate(LEVELS.items()):
        expected = [levels[code] for code in followed[:, :, j].mean(axis=0).argmax(axis=1)]
        assert fit.modal_patterns()[item].tolist() == expected
    posterior = fit.results.posterior()
    pi = np.take_along_axis(fit.draws["pi"], n_components[..., :3], axis=2)
    assert_allclose(posterior.pi, pi @ [[1, 0], [0, 1], [0, 1]])
    assert posterior.level_name.sel(item="fruit").values.tolist() == ["high", "low", ""]
    assert np.isfinite(fit.summary()["mean"]).all()


def test_deviating_items():
    fit, _ = handmade()
    nu = fit.draws["nu"]
    nu[:] = 0.9
    nu[:, :4, 1, 1], nu[:, :, 1, 0] = 0.1, 0.3
    fit.draws["theta_local"][:, :, 1, :2] = [[0.2, 0.8, 0], [0.1, 0.2, 0.7]]
    assert fit.nu_table().loc["south"].to_dict() == {"fruit": 0.3, "fish": 0.1, "salt": 0.9}
    rows = [["south", "fish", 0.1, 2 / 3, 7], ["south", "fruit", 0.3, 1, "low"]]
    assert fit.deviating_items().to_numpy().tolist() == rows
    assert fit.deviating_items(threshold=0.2).to_numpy().tolist() == rows[:1]


def test_without_the_local_part_nothing_deviates():
    fit, _ = handmade(local=False)
    assert_array_equal(fit.nu_table(), np.ones((2, 3)))
    assert fit.deviating_items().shape == (0, 5)
    assert set(fit.results.posterior()) == {"n_clusters", "pi", "theta_global", "nu"}
    with pytest.raises(InputError, match="no local profiles"):
        fit.local_profiles()


@pytest.mark.parametrize("local", [False, True])
def test_replicates_have_the_right_frequencies(local):
    fit, _ = handmade(local)
    answers = fit.posterior_predictive(draws=2400).answers
    assert (answers.isnull() == survey()[list(LEVELS)].isna().to_numpy()).all()
    assert (answers.sel(item="fruit").fillna(0) < 2).all()
    for i, site in ((0, "north"), (7, "south"), (11, "south")):
        for code, level in enumerate(LEVELS["fish"]):
            probabilities = [
                probability(fit.draws, at, fit.draws["labels"][at][i], site, "fish", level)
                for at in np.ndindex(RUN)
            ]
            # Within each stored draw, as the means over draws are all much alike.
            found = (answers.values[:, i, 1] == code).reshape(12, 200).mean(axis=1)
            assert_allclose(found, probabilities, atol=5 * 0.5 / np.sqrt(200))


def two_patterns(n_items, n_components, second=(0.2, 0.8)):
    answers = np.tile(np.array([10, 20])[TRUTH, None], n_items)
    pi, theta = (
        np.zeros((*RUN, n_components)),
        np.zeros((*RUN, n_components, n_items, 2), np.float32),
    )
    pi[:, :, :2], theta[:, :, 0], theta[:, :, 1] = 0.5, (0.8, 0.2), second
    draws = {"labels": np.tile(TRUTH, (*RUN, 1)), "n_clusters": np.full(RUN, 2)}
    draws |= {"pi": pi, "theta_global": theta, "log_likelihood": np.zeros((*RUN, 12))}
    return Fit(RPC(answers, max_clusters=n_components), draws, {}, {}), answers


def test_a_thousand_items_do_not_underflow():
    fit, answers = two_patterns(1000, 3)
    new = np.repeat([[10, 20]], [501, 499], axis=1)
    expected = np.log(0.5) + np.log([[0.8, 0.2], [0.2, 0.8]]) @ [501, 499]
    assert_allclose(fit.score(new), logsumexp(expected), rtol=1e-6)
    assert_allclose(fit.predict(new), [[16 / 17, 1 / 17]], rtol=1e-4)
    assert fit.results.posterior().level.values.tolist() == [10, 20]
    assert_array_equal(fit.results.observed().answers, answers)


def test_full_slots_and_duplicate_clusters_are_reported():
    roomy, full = two_patterns(3, 3)[0], two_patterns(3, 2, second=(0.79, 0.21))[0]
    assert (roomy.results.concerns(), roomy.diagnose().near_duplicates) == ([], [])
    assert full.results.concerns() == []
    default = RPC(two_patterns(3, 2)[1])
    crowded = default.results({**full.draws, "n_clusters": np.full(RUN, 50)}, TRUTH)
    assert "max_clusters=50 in 100.0%" in crowded.concerns()[0]
    assert full.diagnose().near_duplicates == [(0, 1)]
    draws = {**full.draws, "n_clusters": np.ones(RUN, int)}
    assert full.model.replace(max_clusters=1).results(draws, 0 * TRUTH).concerns() == []


def test_a_pool_has_its_members_average_probability_and_says_so():
    fit, answers = two_patterns(3, 2)
    model = RPC(answers, outcome=TRUTH, max_clusters=2)
    draws = fit.draws | {
        "xi": np.broadcast_to([-2.0, 1.0], (*RUN, 2)),
        "gamma": np.zeros((*RUN, 0)),
    }
    fit = Fit(model, draws, {}, {})
    fit.results = results = model.results(draws, 0 * TRUTH)
    table = fit.outcome_table()
    assert table.loc[0, "mean"] == pytest.approx(ndtr([-2, 1]) @ [2 / 3, 1 / 3])
    assert_allclose(results.posterior()["pi"], 1)
    assert_allclose(fit.profiles()["mean"][:2], [0.6, 0.4], rtol=1e-6)
    assert all("pooled" in str(t) for t in (table, fit.profiles(), fit.modal_patterns()))


def test_the_verdict_watches_what_predict_returns():
    fit, _ = handmade()
    watched = fit.results.prediction_draws()
    assert watched.shape[:2] == RUN and fit.results.predicts_membership
    assert_allclose(watched.mean(axis=(0, 1)), fit.predict().to_numpy().ravel())


def test_a_loaded_fit_gives_the_same(tmp_path):
    fit, _ = handmade()
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    for name in ("modal_patterns", "profiles", "local_profiles", "nu_table", "deviating_items"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())
    pd.testing.assert_series_equal(loaded.score(survey()), fit.score(survey()))
    assert loaded.posterior_predictive(draws=3).equals(fit.posterior_predictive(draws=3))


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        ("predict", "draws", 0),
        ("predict", "drows", 5),
        ("profiles", "probability", 95),
        ("deviating_items", "threshold", "half"),
        ("posterior_predictive", "seed", -1),
    ],
)
def test_bad_options_are_named(method, option, value):
    with pytest.raises(InputError, match=option):
        getattr(handmade()[0], method)(**{option: value})
