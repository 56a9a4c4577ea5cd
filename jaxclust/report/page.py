"""The report: one HTML page that needs no other file."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from jaxclust.data.messages import count
from jaxclust.data.settings import flag
from jaxclust.data.writing import replacing, write_durably
from jaxclust.errors import InputError
from jaxclust.partitions.components import describe_pools
from jaxclust.posterior import ending, verdicts
from jaxclust.posterior.draws import Posterior
from jaxclust.report import answers, style, tables
from jaxclust.report.forest import forest
from jaxclust.report.methods import methods, version
from jaxclust.report.plots import Plots

# Twice the resolution of a plain screen would double the file's size for little gain.
_DPI, _SCREEN_DPI = 140, 96
# With more clusters, their effects would fill pages.
_MOST_COMPARED = 6

# The plots of each section, with their captions. A model's own plots are added under "clusters".
_PLOTS = {
    "trust": {
        "traces": "The chains should overlap, and should not drift.",
        "predictive_check": "Where the data stray from their replicates, the model misses "
        "something. Replicates keep the sampled clusters, so this is a lenient check.",
    },
    "clusters": {
        "n_clusters": "Draws often hold a few more clusters than the estimated partition: small "
        "ones that come and go. If they hold many more, the partition pools clusters that overlap.",
        "membership": "Each column is one item, with its own cluster at the bottom. Other colours "
        "above it show where else the item could belong.",
        "coclustering": "Black blocks on the diagonal are clusters of high certainty. Grey "
        "outside them marks members that could belong elsewhere.",
    },
    "parameters": {
        "coefficients": "The circle is the median, the thick line holds 50% of the posterior, and "
        "the thin line 95%.",
    },
}


class Verdict(NamedTuple):
    question: str
    trusted: bool
    head: str
    reason: str


class Image(NamedTuple):
    name: str
    title: str
    caption: str
    width: int
    data: str
    call: str


def write_report(
    fit: Posterior, plots: Plots, path: str | os.PathLike[str], overwrite: bool
) -> Path:
    """Write the page atomically: after any failure, `path` holds what it held before."""
    overwrite = flag(overwrite, "overwrite")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f'The report needs a file name, such as "report.html", not {path!r}.')
    # Resolved, so that a link keeps pointing at the page.
    target = Path(path).expanduser().resolve()
    _require_free(target, overwrite)
    page = render(fit, plots)
    with replacing(target) as temporary:
        write_durably(temporary, page.encode(errors="replace"))
        # Drawing takes long enough for a file to have appeared.
        _require_free(target, overwrite)
    return target


def render(fit: Posterior, plots: Plots) -> str:
    """The text of the page."""
    source = resources.files("jaxclust.report").joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    checks, model, sizes = fit.diagnose(), fit.model, fit.results.sizes
    effects, membership = answers.effects(fit), answers.membership_effects(fit)
    doubts, questions = dict(checks.doubts), verdicts.QUESTIONS
    findings = describe_pools(fit.results.clusters.pools) + checks.remarks
    sections = _PLOTS | {"clusters": {**_PLOTS["clusters"], **plots.captions}}
    images = {name: list(_images(plots, captions)) for name, captions in sections.items()}
    if effects is not None:
        images["effects"] = list(_forests(fit, plots, effects))
        questions = ("effects", *questions)  # type: ignore[assignment]
        doubts |= {"effects": effects.attrs["doubt"]} if effects.attrs["doubt"] else {}
    problems = [problem for problem in checks.problems if problem not in doubts.values()]
    if membership is not None:
        said = {None, *doubts.values(), *problems}
        findings += [
            one for one in map(membership.attrs.get, ("doubt", "separation")) if one not in said
        ]
    return environment.from_string(source).render(
        title=f"{model.kind} fit to {count(int(sizes.sum()), model.item_dim)}",
        n_clusters=count(len(sizes), "cluster"),
        verdicts=_verdicts(doubts, questions),
        findings=findings,
        ending=ending.describe(fit.settings) + fit.results.notes(),
        verdict=checks.findings()[0],
        level="bad" if not checks.converged else "doubt" if checks.problems else "good",
        problems=problems,
        in_doubt=bool(doubts),
        effects=None if effects is None else tables.effects(effects),
        membership=None if membership is None else tables.membership_effects(membership),
        facts=tables.facts(fit),
        methods=methods(fit, effects),
        dropped=tables.dropped(fit),
        mixing=tables.mixing(fit),
        criteria=tables.criteria(fit),
        clusters=tables.clusters(fit),
        profile=tables.profile(fit),
        parameters=tables.parameters(fit),
        images=images,
        colour=style.cluster_colour,
        version=version(),
    )


def _verdicts(doubts: Mapping[str, str], questions: Sequence[str]) -> Iterator[Verdict]:
    """The printed fit's lines, which spell out a shared doubt once."""
    for question, line in zip(questions, verdicts.lines(doubts, questions), strict=True):
        head, _, reason = line.partition(".")
        yield Verdict(question, question not in doubts, f"{head}.", reason.strip())


def _require_free(target: Path, overwrite: bool) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write the report to {target}: it is not a file. Add a file name.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write the report: there is no folder {target.parent}. Create it.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or pass overwrite=True.")


def _images(plots: Plots, captions: Mapping[str, str]) -> Iterator[Image]:
    for name, caption in captions.items():
        if not plots._applies(name):
            continue
        try:
            figure = getattr(plots, name)()
        except (InputError, NotImplementedError) as error:
            # Not every plot suits all data. The page says what is missing.
            yield Image(name, "", str(error) or "The model has no such plot.", 0, "", f"{name}()")
            continue
        yield _image(name, figure, caption)


def _forests(fit: Posterior, plots: Plots, effects: pd.DataFrame) -> Iterator[Image]:
    caption = "The square is the posterior mean of the effect, averaged over the whole sample."
    yield _image("effects", forest(fit, effects), caption)
    if 1 < len(fit.results.sizes) <= _MOST_COMPARED:
        # Covariates that only predict membership have no effects within clusters.
        with suppress(InputError):
            figure = plots.effects(by="cluster")
            caption = 'To compare clusters, use fit.effects(by="cluster", reference=0).'
            yield _image("effects-by-cluster", figure, caption)._replace(
                call='effects(by="cluster")'
            )


def _image(name: str, figure: Figure, caption: str) -> Image:
    data = base64.b64encode(style.png(figure, dpi=_DPI)).decode()
    width = round(figure.get_figwidth() * _SCREEN_DPI)
    return Image(name, figure.get_suptitle(), caption, width, data, f"{name}()")
