"""Survival curves of gap times."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxclust.data.messages import one_line
from jaxclust.data.settings import probability_between
from jaxclust.models.ppmx.gap_times.results.results import GapTimesResults
from jaxclust.models.ppmx.gap_times.results.times import is_beyond
from jaxclust.models.ppmx.gap_times.study.censored import kaplan_meier
from jaxclust.models.ppmx.report import PartitionPlots
from jaxclust.report import checks, style

_MOST_CURVES = 10
_DASHES = ("-", "--", "-.", ":")


class GapTimesPlots(PartitionPlots):
    """The plots of a GapTimes fit."""

    results: GapTimesResults
    captions = PartitionPlots.captions | {
        "survival": "The sooner a curve falls, the sooner that cluster has its first event.",
    }

    @style.styled
    def survival(self, *, times: ArrayLike | None = None, probability: float = 0.95) -> Figure:
        """The curves of `cluster_survival` with their bands, for the ten largest clusters.

        Parameters
        ----------
        times
            As for `cluster_survival`. Those beyond the longest follow-up are shaded.
        probability
            The level of the pointwise credible bands.
        """
        results, level = self.results, probability_between(probability)
        curves, pools = results.cluster_survival(times, None, level), results.clusters.pools
        names = style.cluster_names(results.sizes, pools)
        shown = min(len(names), _MOST_CURVES)
        note = style.shown(shown, len(names), "clusters")
        figure = style.new_figure(f"Time to the first event{note}", 4.2, width=7.5)
        axes = figure.subplots()
        for cluster in range(shown):
            curve, colour = curves.xs(cluster).sort_index(), style.cluster_colour(cluster)
            axes.fill_between(
                curve.index, curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0
            )
            dashes = _DASHES[cluster // 3]
            axes.plot(curve["mean"], label=names[cluster], color=colour, ls=dashes, lw=1.8)
        if is_beyond(last := curve.index.max(), results.follow_up):
            first = max(results.follow_up, curve.index.min())
            axes.axvspan(first, last, color=style.PALE, alpha=0.6, lw=0, zorder=0)
            axes.text(last, 1, "Extrapolation ", ha="right", va="top", color=style.GREY)
        axes.set(xlabel=self._time_name(), ylabel="Probability of no event yet", ylim=(0, 1.02))
        axes.set_title(
            f"At each cluster's typical covariates, with {100 * level:g}% credible bands"
        )
        axes.margins(x=0)
        axes.grid(color="#f0f0f0")
        axes.legend(title="Cluster", loc="center left", bbox_to_anchor=(1.01, 0.5))
        style.note_pools(figure, [pool for pool in pools if pool < shown])
        return figure

    def _check(self, draws: int, seed: int) -> Figure:
        """Censoring rules out histograms, so data and replicates are compared by Kaplan-Meier."""
        observed, replicated = checks.replicates(self.fit, draws, seed)
        first = observed["gap_number"].to_numpy() == 1
        groups = [(n, rows) for n, rows in (("First", first), ("Later", ~first)) if rows.any()]
        figure, axes = style.panels(checks.TITLE, len(groups), columns=2, height=3.1, sharey=True)
        for panel, (name, rows) in zip(axes, groups, strict=True):
            real, drawn = (
                [data[part].to_numpy()[..., rows] for part in ("gap", "event")]
                for data in (observed, replicated)
            )
            times = np.linspace(0, np.quantile(real[0], 0.99), 300)
            curves = [
                kaplan_meier(gaps, events, times) for gaps, events in zip(*drawn, strict=True)
            ]
            lower, median, upper = np.quantile(curves, (0.05, 0.5, 0.95), axis=0)
            panel.fill_between(times, lower, upper, color=style.NEUTRAL, alpha=0.5, lw=0)
            panel.plot(times, median, color=style.NEUTRAL)
            curve = kaplan_meier(real[0], real[1], times)
            panel.step(times, curve, where="post", color=style.INK, lw=1.2)
            panel.set(
                title=f"{name} gaps (n = {rows.sum():,})", xlabel=self._time_name(), ylim=(0, 1.02)
            )
            panel.margins(x=0)
        axes[0].set_ylabel("Kaplan–Meier probability of no event yet")
        checks.key(figure, replicated.sizes["sample"])
        return figure

    def _coefficients(self) -> list[str]:
        return super()._coefficients() + ["beta"] * ("beta" in self.fit._posterior)

    def _time_name(self) -> str:
        given = self.results.study.columns.given
        if "gap" in given:
            return one_line(given["gap"])
        return "Days" if "date" in given else "Length of the gap"
