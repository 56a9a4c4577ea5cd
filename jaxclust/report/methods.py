"""The methods paragraph of a paper, and its references."""

from __future__ import annotations

from importlib import metadata
from typing import NamedTuple

import pandas as pd

from jaxclust.data.messages import count, joined, listing
from jaxclust.models.configured import ConfiguredModel
from jaxclust.posterior.draws import Posterior

_R_HAT = (
    "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021)."
    " Rank-normalization, folding, and localization: an improved R-hat for assessing convergence"
    " of MCMC. Bayesian Analysis 16(2), 667–718."
)
_RELABELLING = (
    "Rodríguez, C. E. and Walker, S. G. (2014). Label switching in Bayesian mixture models:"
    " deterministic relabeling strategies. Journal of Computational and Graphical Statistics"
    " 23(1), 25–45."
)
_PARTITION = (
    "Wade, S. and Ghahramani, Z. (2018). Bayesian cluster analysis: point estimation and credible"
    " balls. Bayesian Analysis 13(2), 559–626."
)


class Methods(NamedTuple):
    paragraph: str
    references: list[str]

    def __str__(self) -> str:
        return "\n\n".join([self.paragraph, "References", "\n".join(self.references)])


def version(package: str = "jaxclust") -> str:
    """The installed version."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(version unknown)"


def methods(fit: Posterior, effects: pd.DataFrame | None) -> Methods:
    """The paragraph and its references. `effects` is the fit's table of effects, if it has one."""
    sentences = [
        *_data(fit),
        *(fit.results.methods() or _options(fit)),
        _run(fit),
        *_checks(fit, effects),
        *_clusters(fit),
    ]
    if effects is not None:
        sentences.append(
            f"Effects are {effects.attrs['description']}. They were computed in each posterior draw"
            " from predictions with one covariate changed, and averaged over the"
            f" {fit.model.item_dim}s."
        )
    sentences += [
        "Estimates are posterior means with equal-tailed 95% credible intervals.",
        f"The analysis used jaxclust {version()}, on JAX {version('jax')}.",
    ]
    own = f"The jaxclust developers. jaxclust: Bayesian clustering models on JAX, {version()}."
    references = {*fit.results.references, _R_HAT, _RELABELLING, own}
    references |= set() if fit.model.exact_components else {_PARTITION}
    return Methods(" ".join(sentences), sorted(references))


def _data(fit: Posterior) -> list[str]:
    results, unit = fit.results, fit.model.item_dim
    found = [f"We analysed {count(int(results.sizes.sum()), unit)}."]
    if ignored := int((~results.counted).sum()):
        found.append(f"A further {count(ignored, unit)} had a weight of 0.")
    reasons = getattr(results.study, "dropped", None)
    if reasons is not None and len(reasons):
        counts = "; ".join(f"{reason}: {n:,}" for reason, n in reasons.value_counts()[:5].items())
        more = "; and others" * (reasons.nunique() > 5)
        found.append(f"We left out {count(len(reasons), unit)} ({counts}{more}).")
    return found


def _options(fit: Posterior) -> list[str]:
    """A sentence that lists the options, for a model that does not describe itself."""
    given = fit.model.settings if isinstance(fit.model, ConfiguredModel) else {}
    options = ", ".join(f"{name} = {value}" for name, value in given.items() if value is not None)
    return [f"We fitted the {fit.model.kind} model{f', with {options}' if options else ''}."]


def _run(fit: Posterior) -> str:
    (n_chains, n_draws), run = fit.draws["labels"].shape[:2], fit.settings
    text = f"We ran {count(n_chains, 'Markov chain')}, and kept {count(n_draws, 'draw')}"
    text += " from each" * (n_chains > 1)
    if run.get("thin", 1) > 1:
        text += f", one in every {run['thin']:,} iterations,"
    if "warmup" in run:
        text += f" after {count(run['warmup'], 'warm-up iteration')}"
    text = text.removesuffix(",") + (f" (seed {run['seed']})." if "seed" in run else ".")
    if run.get("stopped_by") == "target_ess":
        text += f" Sampling stopped at an effective sample size of {run['target_ess']:g}."
    return text


def _checks(fit: Posterior, effects: pd.DataFrame | None) -> list[str]:
    checks, found = fit.diagnose(), []
    if checks.table["r_hat"].notna().any():
        found.append(
            f"The largest rank-normalised split R-hat was {checks.table['r_hat'].max():.2f}, and"
            f" the smallest bulk effective sample size {checks.table['ess_bulk'].min():,.0f}"
            " (Vehtari et al., 2021)."
        )
    trusted = ({} if effects is None else {"effects": not effects.attrs["doubt"]}) | checks.trusted
    passed, failed = (
        [f"the {question}" for question in trusted if trusted[question] == outcome]
        for outcome in (True, False)
    )
    outcomes = [
        f"{verb} for {joined(questions)}"
        for verb, questions in (("were passed", passed), ("were not passed", failed))
        if questions
    ]
    return [*found, f"Checks of mixing and of agreement between chains {', but '.join(outcomes)}."]


def _clusters(fit: Posterior) -> list[str]:
    sizes, pools, unit = fit.results.sizes, fit.results.clusters.pools, fit.model.item_dim
    rule = (
        f"{unit} was assigned to its most probable component, after the draws were relabelled"
        " (Rodríguez and Walker, 2014)"
    )
    found = [
        f"Each {rule}."
        if fit.model.exact_components
        else f"Where the same mixture components persisted across the draws, each {rule};"
        " otherwise the partition minimised the posterior expected variation of information"
        " (Wade and Ghahramani, 2018).",
        f"This gave {count(len(sizes), 'cluster')}"
        + f", of {listing(sizes, 20)} {unit}s" * (len(sizes) > 1)
        + ".",
    ]
    if pools:
        found.append(
            f"Cluster{'s' * (len(pools) > 1)} {listing(pools, 20)} pooled several components, whose"
            " parameters were averaged over the cluster's members in each draw."
        )
    return found
