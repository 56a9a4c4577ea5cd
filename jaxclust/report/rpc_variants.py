"""The plots of RPC's outcome, and of local clusters that belong to the subject."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
from matplotlib.figure import Figure

from jaxclust.posterior.fit import Fit
from jaxclust.report import rpc, style
from jaxclust.report.general import study_of

_MOST_CONTRASTS = 15


@style.styled
def outcome(fit: Fit, probability: float) -> Figure:
    own, sizes = study_of(fit).outcome, np.bincount(fit.results.partition)
    table = fit.outcome_table(probability=probability)
    contrasts = fit.outcome_contrasts(probability=probability)
    if len(contrasts) > _MOST_CONTRASTS:
        contrasts = contrasts.query("reference == 0")
    title = f"Probability of {style.text(own.column)} = {style.text(own.levels[1])}"
    height = 1.8 + 0.25 * max(len(table), len(contrasts))
    figure, (left, right) = style.panels(title, 2, columns=2, height=height)
    for cluster, (mean, lower, upper) in enumerate(table.to_numpy()):
        left.plot(
            [lower, mean, upper],
            [cluster] * 3,
            "o-",
            color=style.cluster_colour(cluster),
            markevery=[1],
        )
    style.cluster_rows(left, sizes)
    left.set_xlabel(f"Standardised, with its {100 * probability:g}% interval")
    rows = np.arange(len(contrasts))
    right.hlines(rows, contrasts["lower"], contrasts["upper"], color=style.INK)
    right.plot(contrasts["mean"], rows, "o", color=style.INK)
    right.axvline(0, color=style.GREY, lw=0.8, ls="--")
    right.set_yticks(rows, [f"{one} − {other}" for one, other in contrasts.index])
    right.set(xlabel="Difference between clusters", ylim=(max(len(rows), 1) - 0.5, -0.5))
    return figure


@style.styled
def local_patterns(fit: Fit, items: Iterable[Hashable] | None) -> Figure:
    study, places, posterior = study_of(fit), rpc.item_places(fit, items), fit._posterior
    profiles = posterior["theta_local_cluster"]
    modes = profiles.mean(("chain", "draw")).to_numpy().argmax(axis=-1)[:, places].T
    owners = fit.local_profiles().drop_duplicates(["subpopulation", "local_cluster"])
    deviates = 1 - fit.nu_table().loc[owners["subpopulation"]].to_numpy()[:, places].T
    names = [
        [
            style.text(study.levels[place][mode], 12) * bool(share > 0.5)
            for mode, share in zip(*row, strict=True)
        ]
        for place, *row in zip(places, modes, deviates, strict=True)
    ]
    title = "The most probable answer in each local cluster"
    figure, axes = rpc.item_map(title, study.items[places], len(owners), 0.6, extra=1.3)
    image = axes.imshow(deviates, "Purples", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    rpc.write_cells(axes, names if len(owners) <= 20 else None, image.to_rgba(deviates))
    columns = profiles["local_cluster"].to_numpy()
    style.name_ticks(axes.xaxis, columns, rotation=40, ha="left", rotation_mode="anchor")
    label = "1 − ν: the share of answers that are local"
    figure.colorbar(image, shrink=min(3.2 / figure.get_figheight(), 1), label=label)
    return figure
