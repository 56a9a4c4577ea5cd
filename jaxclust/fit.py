"""`Fit`, the result of sampling, and `load`, which reads a saved one."""

from __future__ import annotations

import os
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import pandas as pd

from jaxclust.data.types import Frame, Names
from jaxclust.errors import InputError
from jaxclust.models.protocol import Model
from jaxclust.posterior import storage
from jaxclust.posterior.draws import Posterior
from jaxclust.report import answers
from jaxclust.report.describe import Statistics, describe, read_variables
from jaxclust.report.methods import methods

# The imports inside methods defer the slow imports of xarray, Matplotlib and Jinja.
if TYPE_CHECKING:
    from jaxclust.report.plots import Plots


class Fit(Posterior):
    """Posterior draws of a model, with their summaries, plots and files.

    A model may name a subclass with further methods as its `fit_type`, such as `BAREBFit`. Every
    fit of that model is then of that class.

    Attributes
    ----------
    model
        The model that was sampled.
    draws
        The raw draws by name, shaped (chain, draw, ...). They are not relabelled.
    stats
        The acceptance probability of each Metropolis move, shaped (chain, draw).
    settings
        How the run was made: seed, chains, warm-up and so on.
    final_state
        The last state of each chain as named arrays, or None.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=30).frame, response="y", covariates=["x1"])
    >>> fit = jc.sample(model)
    >>> len(fit.partition()), list(fit.diagnose().trusted)
    (30, ['predictions', 'parameters', 'clusters'])
    """

    def __new__(cls, model: Model | None = None, *_: object, **__: object) -> Self:
        return object.__new__(cls is Fit and getattr(model, "fit_type", None) or cls)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved fit that must be of this class, so that type checkers know its methods.

        Parameters
        ----------
        path
            A file that `Fit.save` wrote.
        """
        if not isinstance(fit := load(path), cls):
            raise InputError(f"{path} holds a {fit.model.kind} fit. Open it with jaxclust.load.")
        return fit

    def describe(
        self,
        frame: Frame,
        columns: Names = None,
        *,
        id: Hashable | None = None,
        statistics: Statistics = None,
    ) -> pd.DataFrame:
        """A journal's Table 1: columns of `frame` in each cluster of `partition()`, and overall.

        Survey weights are used if the model has them, and rows of weight 0 are left out.

        Parameters
        ----------
        frame
            A table with a row, or several, for each fitted item. Rows are matched by id.
        columns
            The columns to describe. A number that varies over an item's rows is first averaged
            over them. By default all columns are described, except dates, text with more than 20
            values, and columns that vary over an item's rows.
        id
            The column or index level that holds the ids. By default it is the one that the model
            read, or else the index.
        statistics
            "mean" for mean (sd), "median" for median (quartiles), or "count" for n (%): one for all
            numbers, or a dictionary by column. By default categories and columns of two values are
            counted, and numbers get the median if their skewness exceeds 1 in absolute value.

        Returns
        -------
        Text cells, in rows (variable, statistic) and a column for each cluster and for "all". A
        variable with missing values has a row that counts them. `attrs["note"]` is the footnote.

        Raises
        ------
        InputError
            For an unknown column, or if the table lacks any fitted item's id.
        """
        return describe(self, read_variables(self.model, frame, columns, id, statistics))

    def methods(self) -> str:
        """A methods paragraph for a paper, followed by its references.

        It states the data, the model and its priors, the run, the outcome of the checks, how the
        clusters were estimated, and the version of the software.
        """
        return str(methods(self, answers.effects(self)))

    def to_arviz(self) -> Any:
        """The relabelled draws as an `InferenceData` (ArviZ 0.x) or a `DataTree` (ArviZ 1.x).

        The groups are posterior, sample_stats, log_likelihood, observed_data, constant_data and
        labels, where they are not empty. They share memory with the fit, so copy them before
        changing values in place.
        """
        from jaxclust.posterior.export import to_arviz

        return to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the model and its draws as a netCDF file, which `jaxclust.load` reads.

        Parameters
        ----------
        path
            The file to write. After a failure it holds what it held before.
        """
        storage.save(self, path)

    @property
    def plot(self) -> Plots:
        """The plots, such as `fit.plot.coclustering()`. Print it to see those of this model."""
        from jaxclust.report.plots import Plots

        return Plots(self)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write one self-contained HTML page, and return its path.

        Parameters
        ----------
        path
            The file to write. After a failure it holds what it held before.
        overwrite
            If True, an existing file is replaced.
        """
        from jaxclust.report.page import write_report

        return write_report(self, self.plot, path, overwrite)

    # Hidden from type checkers, which would otherwise accept any misspelt method.
    if not TYPE_CHECKING:
        __new__.__wrapped__ = Posterior.__init__  # So that help() shows the parameters.

        def __getattr__(self, name: str) -> object:
            # Python also comes here when a property raises AttributeError: let that one be seen.
            if name.startswith("_") or hasattr(type(self), name) or "model" not in vars(self):
                return object.__getattribute__(self, name)
            if name in self.results.exported:
                return getattr(self.results, name)
            raise AttributeError(f"A {self.model.kind} fit has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.results.exported})


OwnFit = TypeVar("OwnFit", bound=Fit, covariant=True)


class ModelOf(Protocol[OwnFit]):
    """A model, as type checkers see it when they infer the class of its fit."""

    @property
    def fit_type(self) -> type[OwnFit]: ...


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, as its model's own class. No code in the file is run.

    Parameters
    ----------
    path
        The file to read.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved fit, or from a newer jaxclust.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=30).frame, response="y", covariates=["x1"])
    >>> jc.sample(model).save("fit.nc")
    >>> jc.load("fit.nc").model
    <PPMx model of 30 items, similarity='model'>
    """
    return storage.read(path, Fit)
