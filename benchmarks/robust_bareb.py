"""The robust BAREB's speed, mixing and held-out scores: `python -m benchmarks.robust_bareb STUDY`.

`first_sweep` and `gaad_speed` compare this checkout with the one that JAXCLUST_BASELINE names.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import invgamma

import jaxclust as jc
from benchmarks.bareb import score
from benchmarks.common import (
    gaad_model,
    in_fresh_process,
    peak_gigabytes,
    public_file,
    quiet_sample,
    run_named,
    smallest_ess,
    target,
)
from jaxclust.models.bareb.results.predict import CATEGORIES
from jaxclust.models.bareb.results.thinned import site_means
from jaxclust.models.bareb.study import mouth
from jaxclust.partitions.overlap import adjusted_rand_index, component_sizes

# A held-out score needs few draws, and each chain starts from its own search.
SHORT = {"chains": 1, "warmup": 100, "draws": 60, "progress": False}
EXTENSIONS = (
    {"tooth_ends": True},
    {"patient_intercept": True},
    {"patient_scale": True},
    {"rounded": True},
    {"transform": "log"},
    {"site_effects": True},
    {"anatomy": True},
    {"frailty": True},
)
CUTPOINTS = (0.5, 2.5, 4.5)
_PARTICLES = 2000
_HERE = Path(__file__).parents[1]
_FIRST_SWEEP = """
import jaxclust as jc
from jaxclust.models.bareb.demo import study
demo = study()
model = jc.BAREB.from_frame(demo.frame, **demo.options)
jc.sample_many([model], chains=1, warmup=0, draws=1, progress=False)
"""


def _gain(new: pd.Series, old: pd.Series) -> str:
    return f"{(new - old).mean():+.2f} ± {(new - old).sem():.2f}"


def _checkouts() -> tuple[Path, Path]:
    if not (baseline := os.environ.get("JAXCLUST_BASELINE")):
        sys.exit("Set JAXCLUST_BASELINE to the folder of another checkout.")
    return Path(baseline), _HERE


def _python(checkout: Path, *arguments: str, cached: bool = True) -> tuple[str, float, float]:
    """The output of Python on this checkout, and its seconds on the clock and of the processor."""
    variables = {name: value for name, value in os.environ.items() if cached or "CACHE" not in name}
    variables |= {"PYTHONPATH": str(checkout)} | ({} if cached else {"JAXCLUST_CACHE": "0"})
    before = os.times()
    output = subprocess.check_output([sys.executable, "-P", *arguments], env=variables, text=True)
    *_, user, system, elapsed = np.subtract(os.times(), before)
    return output, elapsed, user + system


def _timed_fit(checkout: Path, **case: Any) -> dict[str, Any]:
    script = str(Path(__file__).with_name("robust_bareb_fit.py"))
    found = json.loads(_python(checkout, script, json.dumps(case))[0])
    print(checkout, case, *(f"{name}: {value}" for name, value in found.items()), sep="\n  ")
    return found


def first_sweep() -> None:
    """From a new process without a cache to the first sweep of the demo's model."""
    old, new = (_python(one, "-c", _FIRST_SWEEP, cached=False)[1:] for one in _checkouts())
    figure = f"{new[0]:.0f} s against {old[0]:.0f}; processor {new[1]:.0f} s against {old[1]:.0f}"
    target("half the time to the first sweep", figure, new[0] <= old[0] / 2)


def demo() -> None:
    """All of `make demo`, without a cache."""
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "jaxclust", "demo", "--out", folder, "--force", "--quiet"
        output, elapsed, processor = _python(_HERE, *command, cached=False)
    print(output)
    target(
        "the demo in under a minute", f"{elapsed:.0f} s; processor {processor:.0f} s", elapsed < 60
    )


def gaad_speed() -> None:
    """The least bulk ESS in `summary()` per second of processor time, on GAAD at S = 2.

    One fit's least ESS varies twofold, so the figure is the mean of three seeds.
    """
    case = {"data": "gaad", "n_clusters": 2, "warmup": 200, "draws": 600}
    fits = [[_timed_fit(one, **case, seed=seed) for one in _checkouts()] for seed in range(3)]
    rates = [[min(fit["ess"].values()) / fit["seconds"] for fit in pair] for pair in fits]
    old, new = np.mean(rates, axis=0)
    target("1.5 times the least ESS per second", f"{new:.2f} against {old:.2f}", new >= 1.5 * old)


def _nhanes_mixing(n_patients: int) -> None:
    fits = [_timed_fit(_HERE, data=n_patients, n_clusters=2, seed=seed) for seed in range(3)]
    count = sum(fit["converged"] for fit in fits)
    target(f"{n_patients} NHANES patients converge", f"on {count} of 3 seeds", count == 3)


def nhanes_200() -> None:
    """The default call at S = 2 on 200 NHANES patients, with three seeds."""
    _nhanes_mixing(200)


def nhanes_400() -> None:
    """The default call at S = 2 on 400 NHANES patients, with three seeds."""
    _nhanes_mixing(400)


def gaad_choice() -> None:
    """Five-fold cross-validation over S, and the paper's model on the same folds."""
    model = gaad_model(n_clusters=1, robust=True)
    print(jc.sweep(model, n_clusters=range(1, 6), criterion="cv", **SHORT), flush=True)
    paper = jc.cross_validate(gaad_model(n_clusters=4), **SHORT)
    print(f"The paper's model at S = 4: {paper}")


def _default_fit(n_clusters: int, seed: int) -> tuple[pd.Series, float]:
    began = time.perf_counter()
    fit = quiet_sample(gaad_model(n_clusters=n_clusters, robust=True), seed=seed)
    print(fit, f"LOO {fit.loo().loo:,.1f}", sep="\n")
    print(f"{time.perf_counter() - began:.0f} s, peak {peak_gigabytes():.2f} GB", flush=True)
    return fit.partition(), fit.loo().loo


def _default_fits(n_clusters: int) -> None:
    fits = [in_fresh_process(_default_fit, n_clusters, seed) for seed in range(2)]
    for (one, first), (other, second) in combinations(fits, 2):
        index = adjusted_rand_index(one.to_numpy(), other.to_numpy())
        print(f"adjusted Rand index {index:.3f}; LOO {abs(first - second):.1f} apart")


def gaad_one() -> None:
    """The default call at S = 1 on two seeds, each in a new process."""
    _default_fits(1)


def gaad_two() -> None:
    """The default call at S = 2 on two seeds, each in a new process."""
    _default_fits(2)


def extensions() -> None:
    """Each part in turn, added to those before it: S = 1, two folds, nats for each patient."""
    options: dict[str, Any] = {}
    before = jc.cross_validate(gaad_model(n_clusters=1), 2, **SHORT).pointwise
    print(f"the paper's model: {before.mean():.2f}", flush=True)
    for extension in EXTENSIONS:
        options |= extension
        after = jc.cross_validate(gaad_model(n_clusters=1, **options), 2, **SHORT).pointwise
        print(f"{extension}: {after.mean():.2f}, {_gain(after, before)}", flush=True)
        before = after


def _without(model: jc.BAREB, blocks: tuple[str, ...]) -> jc.BAREB:
    class Held(jc.BAREB):
        def transition(self, *arguments: Any, **_: Any) -> Any:
            return super().transition(*arguments, blocks=dict.fromkeys(blocks))

    return Held.assemble(model.data, model.priors, model.options, model.source)


def moves() -> None:
    """Effective draws per second of one chain on GAAD at S = 2, without each optional move."""
    for block in ((), ("site_regroup",), ("site_means",), ("site_crossover",)):
        model = _without(gaad_model(n_clusters=2, robust=True), block)
        fit = quiet_sample(model, chains=1, warmup=200, draws=100)
        began = time.process_time()
        fit = jc.extend(fit, draws=900, progress=False)
        seconds, draws = time.process_time() - began, fit.results.draws
        quantities = {
            "cluster sizes": component_sizes(draws["labels"][0], 2),
            "site clusters": draws["n_site_clusters"][0],
            "link_weights": draws["link_weights"][0],
            "sigma2_site": draws["sigma2_site"][0],
            "beta": draws["beta"][0].reshape(1000, -1),
        }
        rates = {name: round(smallest_ess(v) / seconds, 2) for name, v in quantities.items()}
        print(
            f"without {block}, {seconds:.0f} s: {rates}",
            fit.acceptance()[0].round(3).to_dict(),
            flush=True,
        )


def _features(y: np.ndarray, hidden: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The trees' predictors for each tooth's hidden site, from all that BAREB is given.

    They are the tooth and the two beside it, the site's position, the patient's covariates,
    summaries of the chart, and the mean of every tooth, which also shows the teeth that are lost.
    """
    n_patients, n_teeth = hidden.shape
    teeth = y.reshape(n_patients, 2, n_teeth // 2, mouth.SITES_PER_TOOTH)
    padded = np.pad(teeth, [(0, 0), (0, 0), (1, 1), (0, 0)], constant_values=np.nan)
    near = np.concatenate([padded[:, :, :-2], teeth, padded[:, :, 2:]], axis=-1)
    sites, chart = mouth.site_indicators(), pd.DataFrame(y)
    site = mouth.SITES_PER_TOOTH * np.arange(n_teeth) + hidden
    kinds = (sites["lingual"] + 2 * sites["interproximal"]).to_numpy(int)
    of_kind = np.take_along_axis(chart.T.groupby(kinds).mean().T.to_numpy(), kinds[site], axis=1)
    of_teeth = chart.T.groupby(mouth.tooth_groups()).mean().to_numpy()
    of_patient = *x.T, chart.mean(axis=1), chart.std(axis=1), chart.count(axis=1), *of_teeth
    own = np.broadcast_arrays(
        hidden, np.arange(n_teeth), of_kind, *(np.asarray(v)[:, None] for v in of_patient)
    )
    columns = near.reshape(n_patients, n_teeth, -1), sites.to_numpy()[site], *own
    return np.dstack(columns).reshape(hidden.size, -1)


def _hide(rng: np.random.Generator, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chart without one site of each tooth, those sites' places, and their values."""
    teeth = y.reshape(len(y), -1, mouth.SITES_PER_TOOTH).copy()
    hidden = rng.integers(mouth.SITES_PER_TOOTH, size=teeth.shape[:2])
    cells = (*np.indices(hidden.shape), hidden)
    # A tooth keeps its only value, so that it is not mistaken for a lost tooth.
    values = np.where(np.isfinite(teeth).sum(axis=2) > 1, teeth[cells], np.nan)
    teeth[cells] = np.where(np.isnan(values), teeth[cells], np.nan)
    return teeth.reshape(y.shape), hidden, values.ravel()


def _clustered_mean(values: pd.Series) -> str:
    """The mean over sites, with a standard error that is clustered by patient (the index)."""
    totals = (values - values.mean()).groupby(level=0).sum()
    return f"{values.mean():.4f} ± {totals.std() * np.sqrt(len(totals)) / len(values):.4f}"


def hidden_sites() -> None:
    """Log loss of the four grades of hidden sites, beside gradient boosting on the same data."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    frame = pd.read_csv(public_file("nhanes_perio_2009.csv"))
    study = jc.BAREB.from_nhanes(frame, covariates=["RIDAGEYR", "RIAGENDR"], n_clusters=3).study
    rng = np.random.default_rng(0)
    train, test = np.split(rng.permutation(len(study.y))[:600], [400])
    shown, hidden, values = _hide(rng, study.y[test])
    known = np.isfinite(values)
    grades = np.digitize(values[known], CUTPOINTS)

    patients = np.repeat(np.arange(len(test)), hidden.shape[1])[known]

    def log_losses(probabilities: np.ndarray) -> pd.Series:
        kept = probabilities[known] / probabilities[known].sum(axis=1, keepdims=True)
        return pd.Series(-np.log(kept[np.arange(len(grades)), grades]), patients)

    # Six rounds of hiding give the trees about as many examples as there are training values.
    rounds = [_hide(rng, study.y[train]) for _ in range(mouth.SITES_PER_TOOTH)]
    examples = np.vstack([_features(y, places, study.x[train]) for y, places, _ in rounds])
    answers = np.concatenate([answers for *_, answers in rounds])
    trees = HistGradientBoostingClassifier(
        learning_rate=0.05, max_iter=500, max_features=0.3, early_stopping=True, random_state=0
    )
    trees.fit(examples[np.isfinite(answers)], np.digitize(answers[np.isfinite(answers)], CUTPOINTS))
    boosted = log_losses(trees.predict_proba(_features(shown, hidden, study.x[test])))
    print(f"gradient boosting: {_clustered_mean(boosted)}", flush=True)

    rows = mouth.SITES_PER_TOOTH * np.arange(hidden.size) + hidden.ravel()
    for robust in (True, False):
        model = jc.BAREB(study.y[train], study.x[train], study.z, n_clusters=3, robust=robust)
        fit = quiet_sample(model, chains=1, warmup=200, draws=200)
        table = fit.predict((shown, study.x[test]), draws=40)
        own = log_losses(table[list(CATEGORIES)].to_numpy()[rows])
        difference = _clustered_mean(own - boosted)
        print(f"robust={robust}: {_clustered_mean(own)}; minus boosting {difference}", flush=True)


def _particle_score(
    rng: np.random.Generator, mean: np.ndarray, root: np.ndarray, bounds: np.ndarray
) -> float:
    """The log probability of a rectangle under a normal, by sequential Monte Carlo."""
    noise, total = np.zeros((_PARTICLES, len(mean))), 0.0
    for j, (row, ends) in enumerate(zip(root, bounds, strict=True)):
        low, high = ndtr((ends[:, None] - mean[j] - noise[:, :j] @ row[:j]) / row[j])
        if not (mass := np.sum(high - low)) > 0:
            return -np.inf
        total += np.log(mass / _PARTICLES)
        kept = rng.choice(_PARTICLES, _PARTICLES, p=(high - low) / mass)
        noise = noise[kept]
        noise[:, j] = ndtri(np.clip(rng.uniform(low[kept], high[kept]), 1e-300, 1 - 1e-16))
    return total


def score_error() -> None:
    """`score` of ten GAAD patients under one draw, beside particles on a grid of scales."""
    model = gaad_model(n_clusters=1, robust=True)
    fit, study = quiet_sample(model, chains=1, warmup=100, draws=1), model.study
    draw = {name: values[0, 0] for name, values in fit.draws.items()}
    anatomy, scale, rng = mouth.anatomy(), model.source.settings.scale, np.random.default_rng(0)
    links = study.adjacency * np.append(1, draw["link_weights"])[anatomy.link_kinds]
    shared = draw["sigma2_spatial"] * np.linalg.inv(np.diag(links.sum(1)) - draw["rho"] * links)
    shared += draw["sigma2_patient"][0]
    shared += draw["sigma2_patient"][1] * anatomy.contrasts @ anatomy.contrasts.T
    teeth = np.eye(len(mouth.TEETH))[study.groups].T / mouth.SITES_PER_TOOTH
    design = np.vstack([np.eye(mouth.N_SITES), draw["c"][1] * teeth])
    noise = np.pad(draw["sigma2"] * draw["mid_noise_ratio"] ** anatomy.mid_sites, (0, len(teeth)))
    scaled, fixed = design @ shared @ design.T + np.diag(noise), np.zeros((len(design),) * 2)
    frail = model.data.robust.tooth_loadings
    fixed[-len(teeth) :, -len(teeth) :] = (
        np.eye(len(teeth)) + frail * draw["sigma2_frailty"] @ frail.T
    )
    sites = site_means(study.z, fit.draws, np.s_[0, 0, 0])
    errors, step = [], 0.15
    for patient, found in enumerate(fit.score((study.y[:10], study.x[:10]), draws=1)):
        y, lost = study.y[patient], teeth @ np.isfinite(study.y[patient]) == 0
        mean = design @ (sites + study.x[patient] @ draw["beta"][0])
        mean[-len(teeth) :] += draw["c"][0] + draw["tooth_effects"]
        signs = np.where(lost[:, None], [0, np.inf], [-np.inf, 0])
        bounds = np.vstack([scale.threshold(np.column_stack([y - 1, y])), signs])
        seen = np.append(np.isfinite(y), np.ones(len(teeth), bool))
        scales = draw["patient_scales"][patient] * np.exp(step * np.arange(-6, 7))
        terms = np.log(step * scales) + invgamma.logpdf(scales, draw["df"] / 2, 0, draw["df"] / 2)
        for place, tau in enumerate(scales):
            root = np.linalg.cholesky((tau * scaled + fixed)[seen][:, seen])
            terms[place] += _particle_score(rng, mean[seen], root, bounds[seen])
        errors.append(found - logsumexp(terms))
    print("score less the simulation:", np.round(errors, 2), f"mean {np.mean(errors):.2f}")


def simulation() -> None:
    """The paper's design: cross-validation over S, and the chosen fit against the truth."""
    truth = jc.BAREB.simulate()
    model = jc.BAREB(truth.y, truth.x, truth.z, n_clusters=1, robust=True)
    result = jc.sweep(model, n_clusters=range(1, 6), criterion="cv", **SHORT)
    fit = jc.extend(result.best, draws=600, progress=False)
    print(result, score(fit, truth.patient_labels, truth.site_labels, truth.beta, truth.gamma))


if __name__ == "__main__":
    # The scripts print the diagnostics that matter themselves.
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    targets = first_sweep, demo, gaad_speed, nhanes_200, nhanes_400
    studies = gaad_choice, gaad_one, gaad_two, extensions, moves, hidden_sites
    run_named({study.__name__: study for study in (*targets, *studies, score_error, simulation)})
