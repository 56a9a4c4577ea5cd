"""PPMx and latent classes as scikit-learn estimators. They need `pip install scikit-learn`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxclust.data.collinearity import independent_columns
from jaxclust.data.encoding import read_covariates
from jaxclust.data.frames import is_frame, to_pandas
from jaxclust.data.messages import listing, warn_about_data
from jaxclust.data.unseen import without_unseen
from jaxclust.inference.sample import sample
from jaxclust.models.ppmx.regression.model import PPMx
from jaxclust.models.rpc.model import RPC

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, ClusterMixin, RegressorMixin
    from sklearn.utils import check_consistent_length, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError('jaxclust.sklearn needs: pip install "scikit-learn>=1.6".') from error

__all__ = ["LatentClasses", "PPMxClassifier", "PPMxRegressor"]

# scikit-learn reads the parameters from __init__, which dataclasses write.
_estimator = dataclass(kw_only=True, repr=False, eq=False)


@_estimator
class _Estimator(BaseEstimator):
    n_clusters: int | None = None
    max_clusters: int | None = None
    options: Mapping[str, Any] | None = None
    chains: int = 4
    warmup: int = 1000
    draws: int = 1000
    random_state: Any = 0

    _model_options: ClassVar[tuple[str, ...]] = ("n_clusters", "max_clusters")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _table(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """`X` as a frame that keeps its categories and text. Unnamed columns are x0, x1..."""
        if is_frame(X):
            validate_data(self, X, reset=reset, skip_check_array=True)
            table = to_pandas(X).reset_index(drop=True)
        else:
            rules = {"ensure_all_finite": "allow-nan", "ensure_min_samples": 3 if reset else 1}
            table = pd.DataFrame(validate_data(self, X, reset=reset, **rules))
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(table.shape[1])])
        return table.set_axis(list(names), axis=1)

    def _given(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self._model_options}
        return {name: v for name, v in own.items() if v is not None} | dict(self.options or {})

    def _sample(self, model: Any, categories: pd.DataFrame) -> None:
        seed: Any = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        run: dict[str, Any] = {"chains": self.chains, "warmup": self.warmup, "draws": self.draws}
        self.fit_: Any = sample(model, seed=seed, progress=False, **run)
        self.categories_ = {name: values.dropna().unique() for name, values in categories.items()}

    def _new(self, X: Any) -> pd.DataFrame:
        """New rows as a frame. A level that the training rows lacked counts as missing."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        known = self.categories_.items()
        return without_unseen(table, {c: table[c][~table[c].isin(v)].dropna() for c, v in known})


@_estimator
class _PPMxEstimator(_Estimator):
    similarity: str | None = "model"
    similarity_covariates: Sequence[str] | None = None
    similarity_weights: Any = None
    kappa_prior: tuple[float, float] | None = None

    _model_options = (
        *_Estimator._model_options,
        *("similarity_covariates", "similarity_weights", "kappa_prior"),
    )

    def _fit(self, table: pd.DataFrame, y: np.ndarray, **family: Any) -> None:
        check_consistent_length(table, y)
        values, given = read_covariates(table, table.columns), self._given() | family
        if self.similarity != "model":
            given["similarity"] = self.similarity
        if "covariates" not in given:
            # Pipelines and folds make such columns, as one-hot encoding does.
            given["covariates"] = used = independent_columns(values)
            if left := [name for name in table if name not in used]:
                warn_about_data(f"Left out {listing(left)}: constant, or collinear with the rest.")
        response = "y"
        while response in table:
            response += "_"
        table = pd.concat([table, pd.Series(y, name=response)], axis=1)
        model = PPMx.from_frame(table, response=response, **given)
        discrete = [c for c, v in values.items() if v.dtype.kind != "f"]
        self._sample(model, table[discrete])


@_estimator
class PPMxRegressor(RegressorMixin, _PPMxEstimator):
    """`PPMx` for a numeric response. X may be a data frame with categories and missing values.

    Parameters
    ----------
    n_clusters, max_clusters, similarity, similarity_covariates, similarity_weights, kappa_prior
        The options of `PPMx.from_frame`. None keeps the default, except for `similarity`.
    options
        Any other arguments of `PPMx.from_frame`, such as `{"transform": "log"}`. The `covariates`
        are by default all columns of X that are not constant or collinear.
    chains, warmup, draws, random_state
        The options of `sample`. `random_state` gives its seed.

    Attributes
    ----------
    fit_
        The `PPMxFit`, with its effects, diagnostics and plots.
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X, y
            The covariates, as an array or a data frame, and the numeric response.
        """
        table, y = self._table(X, reset=True), column_or_1d(y, warn=True)
        self._fit(table, check_array(y, ensure_2d=False, dtype=float, input_name="y"))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The predictive mean of each row of `X`."""
        new = self._new(X)
        return np.array(self.fit_.predict(new)["mean"])


@_estimator
class PPMxClassifier(ClassifierMixin, _PPMxEstimator):
    """`PPMx` for a binary or ordered response, with a probit link.

    It has the parameters and the `fit_` of `PPMxRegressor`. `classes_` is always sorted.

    Parameters
    ----------
    levels
        The classes in increasing order. By default this is the order of an ordered categorical `y`,
        and otherwise the sorted order.
    """

    levels: Sequence[Any] | None = None

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X, y
            The covariates, as an array or a data frame, and the class of each row.
        """
        table, dtype = self._table(X, reset=True), getattr(y, "dtype", None)
        order = self.levels
        if order is None and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            order = list(dtype.categories)
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class, but a classifier needs at least two.")
        levels = self.classes_.tolist() if order is None else order
        self._fit(table, y, family="ordinal", levels=[v for v in levels if v in self.classes_])
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, for each row of `X`."""
        new = self._new(X)
        table = self.fit_.predict(new)
        return table.to_numpy()[:, [list(table).index(level) for level in self.classes_.tolist()]]

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row of `X`."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


@_estimator
class LatentClasses(ClusterMixin, _Estimator):
    """`RPC` for a table of categorical answers, which may be missing.

    Parameters
    ----------
    n_clusters, max_clusters
        The options of `RPC`. By default the number of classes is learned.
    options
        Any other options of `RPC`.
    chains, warmup, draws, random_state
        The options of `sample`. `random_state` gives its seed.

    Attributes
    ----------
    fit_, labels_
        The `RPCFit`, and the class of each fitted row.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X, y
            The answers, with a row for each subject and a column for each item. `y` is ignored.
        """
        table = self._table(X, reset=True)
        self._sample(RPC.from_frame(table, items=list(table), **self._given()), table)
        self.labels_ = np.array(self.fit_.partition(), np.int64)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, for each row of `X`."""
        new = self._new(X)
        return np.array(self.fit_.predict(new))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row of `X`."""
        return self.predict_proba(X).argmax(axis=1)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log predictive probability of the rows of `X`. `y` is ignored."""
        new = self._new(X)
        return float(self.fit_.score(new).mean())
