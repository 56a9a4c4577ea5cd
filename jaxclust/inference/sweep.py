"""`sweep`: fit a grid of hyperparameters, and choose among them."""

from __future__ import annotations

import dataclasses
import itertools
import textwrap
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal

import numpy as np
import pandas as pd

from jaxclust.data.settings import one_of
from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.fit import Fit, ModelOf, OwnFit
from jaxclust.inference import memory, stability
from jaxclust.inference.cross_validation import fold_plan, validate
from jaxclust.inference.folds import FoldChoice, Folds
from jaxclust.inference.goal import Goal, refuse_goal
from jaxclust.inference.job import Job, bytes_per_draw, group_by_program, require_model
from jaxclust.inference.plan import Plan
from jaxclust.inference.sample import diagnosed, open_ended
from jaxclust.models.protocol import Model
from jaxclust.partitions.overlap import mean_occupied

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# On the deviance scale, a difference below this is not worth a more complex model.
_NEGLIGIBLE = 4.0
# An item's term is unreliable above these (Vehtari, Gelman and Gabry, 2017).
_LARGEST_VARIANCE, _LARGEST_K = 0.4, 0.7
# So many unreliable terms are strays: this number, or this share of the items.
_STRAYS, _STRAY_SHARE = 2, 0.05


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SweepResult(Generic[OwnFit]):
    """The comparison of a grid of models.

    Attributes
    ----------
    table
        A row for each model: its hyperparameters and its criterion; `difference` from the best
        value and `se_difference`, both on the deviance scale; `chain_spread`, the range of the
        chains' own criteria; the mean number of `occupied` clusters; `r_hat` and `converged`; and
        whether it is `within_noise` of the best value, and is the `chosen` one. `unreliable`
        counts the items whose terms cannot be relied on. With "cv", `stable` (whether the chains
        of every fold predict alike) takes the place of the columns on chains and terms. With
        "stability": the held-out score `cv`; the number of `patterns`; their `chain_agreement` and
        `resample_agreement`, each the mean Jaccard index of the weakest; and `stable`.
    best, best_params
        The simplest model within noise of the best value, and its hyperparameters.
    fits
        The fit of each row, or None where memory did not allow keeping it. With "cv", only the
        chosen row has a fit.
    caution
        Why the criterion is unreliable here; empty if nothing shows that.
    """

    table: pd.DataFrame
    criterion: str
    best: OwnFit
    best_params: dict[str, Any]
    fits: list[OwnFit | None]
    caution: str = ""

    def plot(self) -> Figure:
        """The criterion of each model, with the error of its difference from the best."""
        from jaxclust.report.criterion import criterion

        return criterion(self.table, self.criterion, self.best_params, stability.LEAST_AGREEMENT)

    def __repr__(self) -> str:
        chosen = ", ".join(f"{name}={value!r}" for name, value in self.best_params.items())
        table = self.table.to_string(index=False, float_format="{:,.6g}".format)
        reason = f"the simplest model within noise of the best {self.criterion.upper()}"
        if self.criterion == "stability":
            reason = "the most patterns that are all found again"
            reason = reason if self.table["stable"].any() else "for want of a stable one"
        caution = textwrap.fill(self.caution, 100)
        return f"{table}\n\nChosen: {chosen}, {reason}.\n{caution}".rstrip()


def sweep(
    model: ModelOf[OwnFit],
    *,
    criterion: Literal["waic", "loo", "lpml", "cv", "stability"] = "waic",
    folds: FoldChoice | None = None,
    **options: Any,
) -> SweepResult[OwnFit]:
    """Fit every combination of some of a model's options, and rank them.

    Parameters
    ----------
    criterion
        "waic", "loo" or "lpml"; or "cv", the held-out log score of `cross_validate`. With "cv",
        only the chosen model is fitted to all the data, and `target_ess` and `max_seconds` are
        for that fit. "stability" works likewise, but takes the model with the most clusters that
        are all found again by other chains and on other folds.
    folds
        For "cv" and "stability", as in `cross_validate`: by default 5. All models share them.
    **options
        The model's options, each with a list or range of values to try; a single value, or a tuple
        such as a prior's two numbers, holds for all. Also any option of `sample`.

    Notes
    -----
    A model is within noise of the best if their difference is under 4, or under two standard
    errors, which count the variation between items and that between chains.

    Examples
    --------
    >>> model = jc.PPMx.from_frame(jc.PPMx.simulate(n=30).frame, response="y", covariates=["x1"])
    >>> ranking = jc.sweep(model, similarity_weights=[0.5, 1.0])
    >>> len(ranking.table), list(ranking.best_params)
    (2, ['similarity_weights'])
    """
    base = require_model(model)
    criterion = one_of(criterion, "criterion", ("waic", "loo", "lpml", "cv", "stability"))
    sampling = {name: options.pop(name) for name in Plan.names() if name in options}
    if criterion in ("cv", "stability"):
        return _by_folds(base, criterion, 5 if folds is None else folds, sampling, options)
    if folds is not None:
        raise InputError(f'folds is for criterion="cv", but the criterion is "{criterion}".')
    refuse_goal(options, f'A sweep by "{criterion}"')
    plan, grid = Plan(**sampling), _grid(options)
    models = dict(enumerate(base.variants([options | cell for cell in grid])))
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

    if cells := _name_cells(grid, ~table["converged"]):
        warnings.warn(
            f"The chains disagree or mix poorly for {cells}. Their criterion is unreliable, and is "
            "too pessimistic where chain_spread is large. Use a longer warm-up and more draws.",
            ConvergenceWarning,
            stacklevel=2,
        )
    if caution := _caution(criterion, grid, table["unreliable"], len(base.ids)):
        warnings.warn(caution, ConvergenceWarning, stacklevel=2)
    return SweepResult[Any](
        table=table,
        criterion=criterion,
        best=fit,
        best_params=grid[best],
        fits=list(fits.values()),
        caution=caution,
    )


def _rank_by_score(
    models: list[Model], grid: list[dict[str, Any]], split: Folds, run: Mapping[str, Any]
) -> tuple[pd.DataFrame, int, str]:
    """The table, the chosen row, and a caution."""
    scored = validate(models, split, fold_plan(run), first_part=1)
    rows = [
        {
            "cv": one.scores.sum(),
            "occupied": one.occupied,
            "stable": one.stable,
            "_variance": 0.0,
            "_slots": variant.n_slots * variant.fixed_clusters,
        }
        for variant, one in zip(models, scored, strict=True)
    ]
    table = pd.DataFrame([cell | row for cell, row in zip(grid, rows, strict=True)])
    best = _choose(table, np.stack([-2 * one.scores for one in scored]), "cv")
    if not (cells := _name_cells(grid, ~table["stable"])):
        return table, best, ""
    return (
        table,
        best,
        (
            f"In some folds the chains predict differently for {cells}, so those scores may change "
            "with the seed. If the choice is close, use a longer warm-up and more draws."
        ),
    )


def _by_folds(
    model: Model,
    criterion: str,
    folds: FoldChoice,
    sampling: Mapping[str, Any],
    options: dict[str, Any],
) -> SweepResult:
    goal = Goal.of(options.pop("target_ess", None), options.pop("max_seconds", None))
    plan, grid = Plan(**sampling), _grid(options)
    split = Folds.of(model, folds, plan.seed)
    models = model.variants([options | cell for cell in grid])
    # With a goal, draws is only a limit, and would be far too many for the folds.
    for_folds = {name: value for name, value in sampling.items() if not (goal and name == "draws")}
    rank = _rank_by_score if criterion == "cv" else stability.rank
    table, best, caution = rank(models, grid, split, for_folds)
    if caution:
        warnings.warn(caution, ConvergenceWarning, stacklevel=3)

    # Alone, it needs no padding to the size of the others.
    (chosen,) = model.variants([options | grid[best]])
    if goal and "draws" not in sampling:
        plan = open_ended(chosen, plan, goal)
    fit = diagnosed(Job({0: chosen}, plan, goal=goal).run(partial=False)[0], stacklevel=3)
    fits = [fit if cell == best else None for cell in range(len(grid))]
    return SweepResult[Any](
        table=table,
        criterion=criterion,
        best=fit,
        best_params=grid[best],
        fits=fits,
        caution=caution,
    )


def _name_cells(grid: list[dict[str, Any]], marked: pd.Series) -> str:
    cells = itertools.compress(grid, marked)
    return "; ".join(", ".join(f"{k}={v}" for k, v in cell.items()) for cell in cells)


def _count_unreliable(fit: Fit, criterion: str) -> int:
    variance = fit.waic().variance.to_numpy()
    # A term that does not vary has no tail to fit, and needs none.
    doubtful = (fit.loo().pareto_k.to_numpy() > _LARGEST_K) & (variance > 1e-12)
    if criterion == "waic":
        doubtful |= variance > _LARGEST_VARIANCE
    return int(doubtful.sum())


def _caution(criterion: str, grid: list[dict[str, Any]], counts: pd.Series, n_items: int) -> str:
    if not (cells := _name_cells(grid, counts > max(_STRAYS, _STRAY_SHARE * n_items))):
        return ""
    sign = f"a pointwise variance above {_LARGEST_VARIANCE} or " * (criterion == "waic")
    return (
        f"{criterion.upper()} is unreliable for {cells}: up to {counts.max():,} of {n_items:,} "
        f"items have {sign}a Pareto k above {_LARGEST_K}. It may then favour too complex a model. "
        'Choose on held-out items, with criterion="cv" (--criterion cv on the command line).'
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
    row = {
        criterion: getattr(result, criterion),
        "chain_spread": np.ptp(chains),
        "occupied": mean_occupied(fit.draws["labels"]),
        "r_hat": report.table["r_hat"].max(),
        "converged": report.converged,
        "unreliable": _count_unreliable(fit, criterion),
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
