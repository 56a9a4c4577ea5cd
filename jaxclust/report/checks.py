"""Posterior predictive checks: the data beside replicates of them."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxclust.data.messages import one_line
from jaxclust.data.settings import integer_in_range
from jaxclust.errors import InputError
from jaxclust.posterior.draws import Posterior
from jaxclust.report import style

TITLE = "Posterior predictive check"
_MOST_VALUES = 20_000_000
_BINS = 40


def replicates(fit: Posterior, draws: int, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The data and replicates of them; fewer than `draws`, where those would fill the memory."""
    draws, seed = integer_in_range(draws, "draws"), integer_in_range(seed, "seed", 0)
    observed = fit.results.observed()
    size = sum(variable.size for variable in observed.data_vars.values())
    draws = min(draws, max(_MOST_VALUES // max(size, 1), 2))
    return observed, fit.posterior_predictive(draws=draws, seed=seed)


def key(figure: Figure, n_replicates: int) -> None:
    """Add the legend of a check that draws the data over a band of replicates."""
    band = f"{n_replicates} replicates: median and 90% band"
    style.colour_key(figure, [("Observed", style.INK), (band, style.NEUTRAL)])


def histogram(panel: Axes, observed: np.ndarray, replicated: np.ndarray, name: str) -> None:
    """Draw the share of values in each bin. `replicated` has a leading axis of replicates."""
    values = observed[np.isfinite(observed)].astype(float)
    pooled = replicated.ravel()[:: 1 + replicated.size // 200_000].astype(float)
    reach = [np.quantile(v, (0.001, 0.999)) for v in (values, pooled[np.isfinite(pooled)])]
    low, high = np.min(reach), np.max(reach)
    bins = int(np.clip(values.size**0.5, 5, _BINS))
    if unit := _rounding(values):
        # Bins must hold equally many possible values, or rounded data would look jagged.
        step = unit * max(np.ceil((high - low) / unit / _BINS), 1)
        start = values.min() + unit * (np.round((low - values.min()) / unit) - 0.5)
        edges = start + step * np.arange((high - start) // step + 2)
    else:
        edges = np.histogram_bin_edges([low, high], bins)
    if unit == 1:
        style.whole_ticks(panel.xaxis)

    def shares(sample: np.ndarray) -> np.ndarray:
        sample = sample[np.isfinite(sample)]
        return np.histogram(sample, edges)[0] / max(sample.size, 1)

    lower, median, upper = np.quantile([*map(shares, replicated)], (0.05, 0.5, 0.95), axis=0)
    panel.stairs(upper, edges, baseline=lower, fill=True, color=style.NEUTRAL, alpha=0.5, lw=0)
    panel.stairs(median, edges, baseline=None, color=style.NEUTRAL, lw=1.2)
    centres = (edges[1:] + edges[:-1]) / 2
    panel.plot(centres, shares(values), "o-", color=style.INK, ms=3, lw=0.8)
    panel.set(xlabel=name, ylabel="Share", ylim=(0, None))


def _rounding(values: np.ndarray) -> float:
    """The step to which most values were rounded, or 0."""
    distinct, counts = np.unique(values, return_counts=True)
    steps = np.diff(distinct[counts > 1])
    if len(steps) > 2 and counts[counts > 1].sum() > 0.9 * len(values):
        unit = np.median(steps)
        if np.mean(np.abs(steps / unit - 1) < 0.02) > 0.7:
            return float(steps[np.abs(steps / unit - 1) < 0.02].mean())
    return float((distinct == np.round(distinct)).all())


def predictive_check(fit: Posterior, draws: int, seed: int) -> Figure:
    """Histograms of up to six observed variables, over the band of their replicates."""
    observed, replicated = replicates(fit, draws, seed)
    if not (counted := fit.results.counted).all():
        rows = {fit.model.item_dim: counted}
        observed, replicated = (d.isel(rows, missing_dims="ignore") for d in (observed, replicated))
    names = [n for n in observed if n in replicated and observed[n].dtype.kind in "biuf"][:6]
    if not names:
        raise InputError(f"{fit.model.kind} replicates no numeric variable of its data.")
    figure, axes = style.panels(TITLE, len(names), columns=3, height=3)
    for panel, name in zip(axes, names, strict=True):
        values = replicated[name].transpose("sample", ...).to_numpy()
        histogram(panel, observed[name].to_numpy(), values, one_line(name))
    key(figure, replicated.sizes["sample"])
    return figure
