"""RPC's posterior predictive check."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from jaxclust.models.rpc.study.survey import Survey
from jaxclust.numerics.chunks import evenly_spaced
from jaxclust.posterior.draws import Posterior
from jaxclust.report import checks, style

_CHECKED_ITEMS = 60


def predictive_check(fit: Posterior, study: Survey, draws: int, seed: int) -> Figure:
    """Compare the answers' shares, and the harder test of their correlations, with replicates."""
    kept = evenly_spaced(len(study.items), _CHECKED_ITEMS)
    observed, replicated = (
        data["answers"].to_numpy()[..., kept] for data in checks.replicates(fit, draws, seed)
    )
    groups = [np.flatnonzero(study.subpopulation == s) for s in range(len(study.subpopulations))]
    levels = [np.unique(column[np.isfinite(column)]) for column in observed.T]
    item = np.repeat(np.arange(len(kept)), [len(own) for own in levels])
    answered = np.array([np.isfinite(observed[rows]).sum(axis=0)[item] for rows in groups])

    def shares(answers: np.ndarray) -> np.ndarray:
        given = answers[:, item] == np.concatenate(levels)
        counts = np.array([given[rows].sum(axis=0) for rows in groups])
        return counts[answered > 0] / answered[answered > 0]

    where = " in each subpopulation" * (len(groups) > 1)
    statistics = {f"Share of each answer{where}": shares}
    if len(kept) > 1:
        statistics["Correlation of each pair of items"] = _correlations
    title = checks.TITLE + style.shown(len(kept), len(study.items), "items", "an even spread of")
    figure, axes = style.panels(title, len(statistics), columns=2, height=3.8)
    for panel, (name, statistic) in zip(axes, statistics.items(), strict=True):
        real, drawn = statistic(observed), [statistic(answers) for answers in replicated]
        lower, median, upper = np.quantile(drawn, (0.05, 0.5, 0.95), axis=0)
        panel.vlines(real, lower, upper, color=style.NEUTRAL, lw=0.7, alpha=0.6)
        panel.plot(real, median, ".", color=style.INK, ms=2.5)
        panel.axline((0, 0), slope=1, color=style.GREY, lw=0.8, ls="--")
        panel.set(title=name, xlabel="Observed")
    axes[0].set_ylabel(f"{len(replicated)} replicates: median and 90% interval")
    return figure


def _correlations(answers: np.ndarray) -> np.ndarray:
    """Correlate each pair of items, with a missing answer at its item's mean."""
    centred = np.nan_to_num(answers - np.nanmean(answers, axis=0, dtype=float))
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-12)
    # einsum avoids BLAS, whose threads make small products slow on a busy machine.
    return np.einsum("ni,nj->ij", unit, unit)[np.triu_indices(answers.shape[1], 1)]
