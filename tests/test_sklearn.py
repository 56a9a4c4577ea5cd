"""The estimators inside scikit-learn's tools, and under its own checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import jaxclust as jc
from jaxclust.sklearn import LatentClasses, PPMxClassifier, PPMxRegressor
from tests.geweke import SEED

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxclust.ConvergenceWarning", "ignore::jaxclust.DataWarning"
)

SHORT = {"chains": 1, "warmup": 40, "draws": 20, "max_clusters": 4}
EXCEPTIONS = {
    LatentClasses: dict.fromkeys(
        ("check_clustering", "check_positive_only_tag_during_fit"),
        "The check's data are continuous, and items are categories.",
    ),
}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(SEED)
    X = pd.DataFrame({"y": rng.normal(size=200), "arm": rng.choice(["a", "b"], 200)})
    return X.set_axis(range(200, 0, -1)), rng.normal(X["y"] + 2 * (X["arm"] == "b"), 0.3)


@pytest.mark.parametrize("kind", [PPMxRegressor, PPMxClassifier, LatentClasses])
def test_scikit_learns_own_checks(kind, quick_compile):
    known = EXCEPTIONS.get(kind, {})
    found = check_estimator(kind(**SHORT), expected_failed_checks=known, on_fail=None, on_skip=None)
    assert {r["check_name"]: str(r["exception"]) for r in found if r["status"] == "failed"} == {}
    assert {r["check_name"] for r in found if r["status"] == "xfail"} == set(known)


def test_a_pipeline_with_one_hot_columns_in_a_grid_search(table):
    encode = make_column_transformer((OneHotEncoder(), ["arm"]), remainder="passthrough")
    grid = {"ppmxregressor__similarity_weights": [0.5, 1]}
    search = GridSearchCV(make_pipeline(encode, PPMxRegressor(**SHORT)), grid, cv=2)
    with pytest.warns(jc.DataWarning, match="Left out 'x1'"):
        search.fit(*table)
    assert search.best_score_ > 0.9
    settings = search.best_estimator_[-1].fit_.model.settings
    assert settings["similarity_weights"] == [*search.best_params_.values()] * 2


def test_a_frame_with_categories_survives_pickle(table):
    (X, y), regressor = table, PPMxRegressor(**SHORT)
    assert cross_val_score(regressor, X, y, cv=2).min() > 0.9
    assert regressor.fit(X, y).fit_.effects().loc["arm[b]", "mean"] == pytest.approx(2, abs=0.25)
    again = pickle.loads(pickle.dumps(regressor))
    np.testing.assert_array_equal(again.predict(X), regressor.predict(X))
    with pytest.warns(jc.DataWarning, match="'arm' has 'c'.*missing value"):
        assert again.predict(pd.DataFrame({"y": [0.0], "arm": "c"})) == pytest.approx(1, abs=0.5)


def test_ordered_classes_keep_scikit_learns_order_of_columns(table):
    X, grades = table[0], pd.qcut(table[1], 3, labels=["low", "mid", "high"])
    classifier = PPMxClassifier(**SHORT).fit(X, grades)
    assert classifier.fit_.model.study.levels == ("low", "mid", "high")
    assert list(classifier.classes_) == ["high", "low", "mid"] and classifier.score(X, grades) > 0.7


def test_latent_classes_find_planted_ones():
    rng = np.random.default_rng(SEED)
    groups = rng.integers(2, size=200)
    X = (rng.random((200, 10)) < 0.1 + 0.8 * groups[:, None]).astype(int)
    classes = LatentClasses(**SHORT).fit(X)
    assert adjusted_rand_score(classes.predict(X), groups) > 0.9
    assert classes.score(X) > 10 * np.log(0.5) + 2
