"""The report: one HTML page that needs no other file."""

from __future__ import annotations

import base64
import os
from collections.abc import Iterator, Mapping, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from jaxclust.data.messages import count
from jaxclust.data.settings import flag
from jaxclust.errors import InputError
from jaxclust.partitions.components import describe_pools
from jaxclust.posterior import ending, verdicts
from jaxclust.posterior.archive import replacing
from jaxclust.posterior.draws import Posterior
from jaxclust.report import style, tables
from jaxclust.report.plots import Plots

# Twice the density of a plain screen would double the file for little gain.
_DPI, _SCREEN_DPI = 140, 96

# By section, each plot with how to read it. A model's own join those of the clusters.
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
        "coclustering": "Black blocks on the diagonal are firm clusters. Grey outside them marks "
        "members that could belong elsewhere.",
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


def write_report(
    fit: Posterior, plots: Plots, path: str | os.PathLike[str], overwrite: bool
) -> Path:
    """Write the page in one step: after any failure, `path` holds what it held before."""
    overwrite = flag(overwrite, "overwrite")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f'The report needs a file name, such as "report.html", not {path!r}.')
    # Resolved, so that a link keeps pointing at the page.
    target = Path(path).expanduser().resolve()
    _require_free(target, overwrite)
    page = render(fit, plots)
    with replacing(target) as temporary:
        with temporary.open("x", encoding="utf-8", errors="replace") as stream:
            stream.write(page)
            stream.flush()
            os.fsync(stream.fileno())
        # Drawing takes long enough for a file to have appeared.
        _require_free(target, overwrite)
    return target


def render(fit: Posterior, plots: Plots) -> str:
    """The text of the page."""
    source = resources.files("jaxclust.report").joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    checks, model = fit.diagnose(), fit.model
    sections = _PLOTS | {"clusters": {**_PLOTS["clusters"], **plots.captions}}
    sizes, doubts = fit.results.sizes, checks.doubts
    return environment.from_string(source).render(
        title=f"{model.kind} fit to {count(int(sizes.sum()), model.item_dim)}",
        n_clusters=count(len(sizes), "cluster"),
        verdicts=_verdicts(doubts, verdicts.QUESTIONS),
        findings=describe_pools(fit.results.clusters.pools) + checks.remarks,
        ending=ending.describe(fit.settings) + fit.results.notes(),
        verdict=checks.findings()[0],
        level="bad" if not checks.converged else "doubt" if checks.problems else "good",
        problems=[problem for problem in checks.problems if problem not in doubts.values()],
        in_doubt=bool(doubts),
        facts=tables.facts(fit),
        settings=tables.settings(fit),
        dropped=tables.dropped(fit),
        mixing=tables.mixing(fit),
        criteria=tables.criteria(fit),
        clusters=tables.clusters(fit),
        profile=tables.profile(fit),
        parameters=tables.parameters(fit),
        images={name: list(_images(plots, captions)) for name, captions in sections.items()},
        colour=style.cluster_colour,
        version=_version(),
    )


def _verdicts(doubts: Mapping[str, str], questions: Sequence[str]) -> Iterator[Verdict]:
    """The printed fit's lines, which spell out a shared doubt once."""
    for question, line in zip(questions, verdicts.lines(doubts, questions), strict=True):
        head, _, reason = line.partition(".")
        yield Verdict(question, question not in doubts, f"{head}.", reason.strip())


def _require_free(target: Path, overwrite: bool) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write the report to {target}: it is no file. Add a file name.")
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
            yield Image(name, "", str(error) or "The model does not provide for it.", 0, "")
            continue
        data = base64.b64encode(style.png(figure, dpi=_DPI)).decode()
        width = round(figure.get_figwidth() * _SCREEN_DPI)
        yield Image(name, figure.get_suptitle(), caption, width, data)


def _version() -> str:
    try:
        return metadata.version("jaxclust")
    except metadata.PackageNotFoundError:
        return ""
