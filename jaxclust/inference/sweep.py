"""`sweep`: fit a grid of hyperparameters, and choose among them."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxclust.data.settings import one_of
from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.inference import memory
from jaxclust.inference.job import Job, bytes_per_draw, group_by_program, require_model
from jaxclust.inference.plan import Plan
from jaxclust.models.protocol import Model
from jaxclust.posterior.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# On the deviance scale, a difference below this is not worth a more complex model.
_NEGLIGIBLE = 4.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepResult:
    """The comparison of a grid of models.

    Attributes
    ----------
    table
        A row for each model: its hyperparameters and its criterion; `difference` from the best
        value and `se_difference`, both on the deviance scale; `chain_spread`, the range of the
        chains' own criteria; the mean number of `occupied` clusters; `r_hat` and `converged`; and
        whether it is `within_noise` of the best value, and is the `chosen` one.
    best, best_params
        The simplest model within noise of the best value, and its hyperparameters.
    fits
        The fit of each row, or None where memory did not allow keeping it.
    """

    table: pd.DataFrame
    criterion: str
    best: Fit
    best_params: dict[str, Any]
    fits: list[Fit | None]

    def plot(self) -> Figure:
        """The criterion of each model, with the error of its difference from the best."""
        from jaxclust.report.criterion import criterion

        return criterion(self)

    def __repr__(self) -> str:
        chosen = ", ".join(f"{name}={value!r}" for name, value in self.best_params.items())
        table = self.table.to_string(index=False, float_format="{:,.6g}".format)
        reason = f"the simplest model within noise of the best {self.criterion.upper()}"
        return f"{table}\n\nChosen: {chosen}, {reason}."


def sweep(model: Model, *, criterion: str = "waic", **options: Any) -> SweepResult:
    """Fit every combination of some of a model's options, and rank them.

    Parameters
    ----------
    criterion
        "waic", "loo" or "lpml".
    **options
        The model's options, each with a list or range of values to try; a single value, or a tuple
        such as a prior's two numbers, holds for all. Also any option of `sample`.

    Notes
    -----
    A model is within noise of the best if their difference is under 4, or under two standard
    errors, which count the variation between items and that between chains.
    """
    require_model(model)
    criterion = one_of(criterion, "criterion", ("waic", "loo", "lpml"))
    plan = Plan(**{name: options.pop(name) for name in Plan.names() if name in options})
    grid = _grid(options)
    models = dict(enumerate(model.variants([options | cell for cell in grid])))
    waves, keep = _waves(models, plan)

    rows, pointwise, fits = {}, {}, dict.fromkeys(models)
    for part, wave in enumerate(waves):
        for cell, fit in Job(wave, plan, part=part).run(partial=False).items():
            rows[cell], pointwise[cell] = _assess(fit, criterion)
            fits[cell] = fit if keep else None
    table = pd.DataFrame([grid[cell] | rows[cell] for cell in models])
    best = _choose(table, np.stack([pointwise[cell] for cell in models]), criterion)
    # A cell's keys are its own, so the one fit that is needed can be made again.
    again = dataclasses.replace(plan, checkpoint=None)
    fit = fits[best] = fits[best] or Job({best: models[best]}, again).run(partial=False)[best]

    if len(doubtful := table.index[~table["converged"]]):
        cells = "; ".join(", ".join(f"{k}={v}" for k, v in grid[cell].items()) for cell in doubtful)
        warnings.warn(
            f"The chains disagree or mix poorly for {cells}. Their criterion is unreliable, and is "
            "too pessimistic where chain_spread is large. Use a longer warm-up and more draws.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return SweepResult(
        table=table, criterion=criterion, best=fit, best_params=grid[best], fits=list(fits.values())
    )


def _grid(options: Mapping[str, Any]) -> list[dict[str, Any]]:
    axes = {
        name: values.tolist() if hasattr(values, "tolist") else list(values)
        for name, values in options.items()
        if isinstance(values, Iterable)
        and not isinstance(values, str | tuple)
        and (not hasattr(values, "ndim") or values.ndim > 0)
    }
    if not axes or not all(axes.values()):
        raise InputError(
            "sweep needs a list or range of values to try, as in n_clusters=range(2, 11) or "
            "lam=[0.1, 0.5]. A tuple counts as one value."
        )
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _waves(models: Mapping[int, Model], plan: Plan) -> tuple[list[dict[int, Model]], bool]:
    """Sets of cells whose draws fit in memory together, and whether all do at once."""
    waves, total, room = [], 0, memory.room_for_draws()
    for group in group_by_program(models):
        cells = list(group)
        size = bytes_per_draw(group[cells[0]], plan)
        memory.require_room(size, plan.chains, plan)
        size *= plan.chains * plan.draws
        total += size * len(cells)
        step = room // size
        waves += [{c: group[c] for c in cells[i : i + step]} for i in range(0, len(cells), step)]
    return waves, total <= room


def _assess(fit: Fit, criterion: str) -> tuple[dict[str, Any], np.ndarray]:
    """A fit's row of the table, and its pointwise criterion on the deviance scale."""
    result, report = getattr(fit, criterion)(), fit.diagnose()
    to_deviance = -2 if criterion == "lpml" else 1
    chains = to_deviance * result.per_chain.to_numpy()
    labels = fit.draws["labels"]
    thinned = labels[:, :: -(-labels.shape[1] // 100)].reshape(-1, labels.shape[-1])
    row = {
        criterion: getattr(result, criterion),
        "chain_spread": np.ptp(chains),
        "occupied": np.mean([np.count_nonzero(np.bincount(draw)) for draw in thinned]),
        "r_hat": report.table["r_hat"].max(),
        "converged": report.converged,
        "_variance": chains.var(ddof=1) / len(chains) if len(chains) > 1 else 0.0,
        "_slots": fit.model.n_slots * fit.model.fixed_clusters,
    }
    return row, to_deviance * result.pointwise.to_numpy()


def _choose(table: pd.DataFrame, pointwise: np.ndarray, criterion: str) -> int:
    """Add the comparison to the table, and give the chosen row."""
    variance, slots = table.pop("_variance"), table.pop("_slots")
    lowest = int(np.nanargmin(pointwise.sum(axis=1)))
    differences = pointwise - pointwise[lowest]
    errors = np.sqrt(differences.shape[1] * differences.var(axis=1))
    place = list(table.columns).index(criterion)
    table.insert(place + 1, "difference", differences.sum(axis=1))
    table.insert(place + 2, "se_difference", errors)
    noise = 2 * np.sqrt(errors**2 + variance + variance[lowest])
    table["within_noise"] = table["difference"] <= np.maximum(noise, _NEGLIGIBLE)
    order = np.lexsort(
        (table["difference"], table["occupied"].round(), slots, ~table["within_noise"])
    )
    table["chosen"] = table.index == order[0]
    return int(order[0])
