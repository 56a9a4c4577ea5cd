"""`sweep`: fit a grid of hyperparameters, and choose among them."""

from __future__ import annotations

import dataclasses
import itertools
import textwrap
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal

import numpy as np
import pandas as pd

from jaxclust.data.settings import one_of
from jaxclust.errors import ConvergenceWarning, InputError
from jaxclust.fit import Fit, ModelOf, OwnFit
from jaxclust.inference import comparison, memory, stability
from jaxclust.inference.cross_validation import fold_plan, validate
from jaxclust.inference.folds import FoldChoice, Folds, folds_for_run
from jaxclust.inference.job import Job, bytes_per_draw, group_by_program, require_model
from jaxclust.inference.plan import Plan
from jaxclust.inference.sample import diagnosed, lengthened, open_ended
from jaxclust.inference.stopping import StoppingRule, refuse_stopping_rule
from jaxclust.models.protocol import Model, counted_items

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A mixture that could be chosen but has not converged gets this many times its draws in addition.
_LONGER = 3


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
        "stability": the held-out score `cv`; the number of non-empty clusters, `patterns`; their
        `chain_agreement` and `resample_agreement`, each the mean Jaccard index of the least stable
        cluster; `se_agreement`, the Monte Carlo error of the lower one; the number of `chains`
        behind them; and `stable`. Mixtures with `n_clusters` components also have `agree`: whether
        their chains found one solution.
    best, best_params
        The simplest model within noise of the best value, and its hyperparameters. A mixture with
        `n_clusters` components counts only if its chains agree.
    fits
        The fit of each row, or None where memory did not allow keeping it. With "cv", only the
        chosen row has a fit.
    caution
        Why the criterion is unreliable here, or the choice not firm; empty if nothing shows that.
    remarks
        What else the comparison found, in sentences.
    slopes_differ
        Whether the chosen clusters' own slopes beat common slopes by more than noise. It is None
        for one cluster, for a model without such slopes, and for "cv" and "stability".
    """

    table: pd.DataFrame
    criterion: str
    best: OwnFit
    best_params: dict[str, Any]
    fits: list[OwnFit | None]
    caution: str = ""
    remarks: list[str] = dataclasses.field(default_factory=list)
    slopes_differ: bool | None = None

    def plot(self) -> Figure:
        """Plot the criterion of each model, with the error of its difference from the best."""
        from jaxclust.report.criterion import criterion

        return criterion(self.table, self.criterion, self.best_params, stability.LEAST_AGREEMENT)

    def __repr__(self) -> str:
        chosen = ", ".join(f"{name}={value!r}" for name, value in self.best_params.items())
        table = self.table.to_string(index=False, float_format="{:,.6g}".format)
        reason = f"the simplest model within noise of the best {self.criterion.upper()}"
        if "agree" in self.table:
            reason += " among those whose chains agree"
        if self.criterion == "stability":
            reason = "the largest number of clusters that are all stable"
            reason = reason if self.table["stable"].any() else "although no model is stable"
        lines = [f"Chosen: {chosen}, {reason}.", *self.remarks, self.caution]
        return "\n".join([table, "", *(textwrap.fill(line, 100) for line in lines)]).rstrip()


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
    model
        The model whose options are varied.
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

    PPMx, GapTimes and RPC with `n_clusters` are chosen among the sizes whose chains agree: R-hat is
    at most 1.1, and their partitions match. Unless `draws` is given, the chosen size and smaller
    ones within noise are extended to four times their draws if they have not converged, and are
    passed over if they still have not. The chosen size is then fitted once more with common slopes,
    since skewed errors alone can give two components.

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
    refuse_stopping_rule(options, f'A sweep by "{criterion}"')
    plan, grid = Plan(**sampling), _grid(options)
    models = dict(enumerate(base.variants([options | cell for cell in grid])))
    groups, keep = _groups_in_memory(models, plan)

    rows, pointwise, fits = {}, {}, dict.fromkeys(models)
    for part, group in enumerate(groups):
        for cell, fit in Job(group, plan, part=part).run(partial=False).items():
            rows[cell], pointwise[cell] = comparison.assess(fit, criterion)
            fits[cell] = fit if keep else None

    def fit_of(cell: int) -> Fit:
        # Each model has its own random keys, so a fit that was not kept can be made again.
        again = dataclasses.replace(plan, checkpoint=None)
        return fits[cell] or Job({cell: models[cell]}, again).run(partial=False)[cell]

    extendable = set() if "draws" in sampling else set(models)
    while True:
        table = pd.DataFrame([grid[cell] | rows[cell] for cell in models])
        best = comparison.choose(table, np.stack([pointwise[cell] for cell in models]), criterion)
        sizes = [model.n_slots for model in models.values()]
        waiting = [cell for cell in comparison.undecided(table, sizes) if cell in extendable]
        if not waiting:
            break
        extendable.remove(cell := waiting[0])
        # The error says that the further draws would not fit in memory.
        with suppress(InputError):
            longer = fits[cell] = lengthened(
                fit_of(cell), _LONGER * plan.draws, plan, partial=False
            )
            rows[cell], pointwise[cell] = comparison.assess(longer, criterion, final=True)
    fit = fits[best] = fit_of(best)

    remarks, slopes_differ, relevant = [], None, pd.Series(True, table.index)
    if "agree" in table:
        # Surplus components are expected to mix poorly, and the remarks deal with those models.
        relevant = table["chosen"]
        remarks = comparison.remarks(table, grid, fit.model.n_slots, criterion)
    if fit.model.n_slots > 1 and (common := fit.model.with_common_slopes()) is not None:
        (rival,) = Job({len(models): common}, plan, part=len(groups)).run(partial=False).values()
        slopes_differ, remark = comparison.compare_slopes(fit, rival, criterion)
        remarks.append(remark)

    if cells := comparison.name_cells(grid, ~table["converged"] & relevant):
        warnings.warn(
            f"The chains disagree or mix poorly for {cells}. Their criterion is unreliable, and is "
            "too pessimistic where chain_spread is large. Use a longer warm-up and more draws.",
            ConvergenceWarning,
            stacklevel=2,
        )
    if caution := comparison.caution(
        criterion, grid, table["unreliable"] * relevant, len(pointwise[best])
    ):
        warnings.warn(caution, ConvergenceWarning, stacklevel=2)
    return SweepResult[Any](
        table=table,
        criterion=criterion,
        best=fit,
        best_params=grid[best],
        fits=list(fits.values()),
        caution=caution,
        remarks=remarks,
        slopes_differ=slopes_differ,
    )


def _rank_by_score(
    models: list[Model], grid: list[dict[str, Any]], split: Folds, run: Mapping[str, Any]
) -> tuple[pd.DataFrame, int, str]:
    """Rank models by their held-out scores. Return the table, the chosen row and a caution."""
    scored = validate(models, split, fold_plan(run), first_part=1)
    rows = [
        {
            "cv": one.scores.sum(),
            "occupied": one.occupied,
            "stable": one.stable,
            "_variance": 0.0,
            "_components": variant.n_slots * variant.fixed_clusters,
        }
        for variant, one in zip(models, scored, strict=True)
    ]
    table = pd.DataFrame([cell | row for cell, row in zip(grid, rows, strict=True)])
    best = comparison.choose(
        table, np.stack([-2 * one.scores[counted_items(models[0])] for one in scored]), "cv"
    )
    if not (cells := comparison.name_cells(grid, ~table["stable"])):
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
    rule = StoppingRule.of(options.pop("target_ess", None), options.pop("max_seconds", None))
    plan, grid = Plan(**sampling), _grid(options)
    model, split = folds_for_run(model, folds, plan, first_part=1)
    models = model.variants([options | cell for cell in grid])
    # With a stopping rule, draws is only a limit, and would be far too many for the folds.
    for_folds = {name: value for name, value in sampling.items() if not (rule and name == "draws")}
    if criterion == "cv":
        table, best, caution = _rank_by_score(models, grid, split, for_folds)
    else:
        table, best, caution = stability.rank(models, grid, split, for_folds, folds)
    if caution:
        warnings.warn(caution, ConvergenceWarning, stacklevel=3)

    # Alone, it needs no padding to the size of the others.
    (chosen,) = model.variants([options | grid[best]])
    if rule and "draws" not in sampling:
        plan = open_ended(chosen, plan, rule)
    fit = diagnosed(Job({0: chosen}, plan, rule=rule).run(partial=False)[0], stacklevel=3)
    fits = [fit if cell == best else None for cell in range(len(grid))]
    return SweepResult[Any](
        table=table,
        criterion=criterion,
        best=fit,
        best_params=grid[best],
        fits=fits,
        caution=caution,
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


def _groups_in_memory(
    models: Mapping[int, Model], plan: Plan
) -> tuple[list[dict[int, Model]], bool]:
    """Return groups of models whose draws fit in memory together, and whether all do at once."""
    groups, total, room = [], 0, memory.room_for_draws()
    for group in group_by_program(models):
        cells = list(group)
        size = bytes_per_draw(group[cells[0]], plan)
        memory.require_room(size, plan.chains, plan)
        size *= plan.chains * plan.draws
        total += size * len(cells)
        step = room // size
        groups += [{c: group[c] for c in cells[i : i + step]} for i in range(0, len(cells), step)]
    return groups, total <= room
