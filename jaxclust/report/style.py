"""What all plots share: the figure, the colours, and the handling of users' labels."""

from __future__ import annotations

import functools
import io
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxclust.data.messages import one_line
from jaxclust.partitions.components import describe_pools

Options = ParamSpec("Options")

WIDTH = 9.0
INK, GREY, PALE = "#222222", "#777777", "#dddddd"
# The colour of whatever belongs to no cluster, such as replicates.
NEUTRAL = "#8da0b3"
# Six of Okabe and Ito's colours, then four of Paul Tol's.
_COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"),
    *("#332288", "#999933", "#882255", "#44aa99"),
)
# Matplotlib's own font has no Chinese, Japanese or Korean.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic")
_STYLE = {
    # A label is text, whatever dollar signs it holds.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "figure.titlesize": 11,
    "figure.titleweight": "bold",
    "figure.labelsize": 9,
    "figure.constrained_layout.h_pad": 0.06,
    "figure.constrained_layout.w_pad": 0.08,
    "legend.frameon": False,
}


class Picture(Figure):
    """A figure that pyplot does not hold on to, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, *, dpi: int = 110) -> bytes:
    """The figure as the content of a PNG file."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=dpi, metadata={"Software": None})
    return stream.getvalue()


def styled(draw: Callable[Options, Figure]) -> Callable[Options, Figure]:
    """Draw in our style and the user's font, and leave Matplotlib's settings as they were."""

    @functools.wraps(draw)
    def wrapper(*args: Options.args, **options: Options.kwargs) -> Figure:
        installed = {font.name for font in font_manager.fontManager.ttflist}
        fonts = {"font.serif": mpl.rcParams["font.serif"]}
        fonts["font.sans-serif"] = mpl.rcParams["font.sans-serif"]
        fallbacks = [name for name in _FALLBACK_FONTS if name in installed]
        fonts["font.family"] = [*mpl.rcParams["font.family"], *fallbacks]
        with matplotlib.style.context(["default", _STYLE, fonts]):
            return draw(*args, **options)

    return wrapper


def new_figure(title: str, height: float, *, width: float = WIDTH) -> Figure:
    """An empty figure; sizes are in inches."""
    figure = Picture(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def panels(
    title: str, count: int, *, columns: int, height: float | Sequence[float], **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes in even rows. `height` is in inches, for all or for each."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    heights = np.maximum.reduceat(np.broadcast_to(height, count), np.arange(0, count, columns))
    figure = new_figure(title, 0.7 + heights.sum(), width=WIDTH if columns > 1 else 6.5)
    grid = figure.subplots(rows, columns, squeeze=False, height_ratios=list(heights), **sharing)
    axes = list(grid.flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def cluster_colour(cluster: int) -> str:
    """A cluster's colour in every plot. After ten they return lighter, and then darker."""
    turn, place = divmod(int(cluster), len(_COLOURS))
    colour = np.array(to_rgb(_COLOURS[place]))
    return to_hex(tuple((colour, 0.5 + 0.5 * colour, 0.55 * colour)[turn % 3]))


def ink_on(colour: Any) -> str:
    """Black or white, whichever is easier to read on a colour."""
    return "black" if np.dot(to_rgb(colour), (0.299, 0.587, 0.114)) > 0.5 else "white"


def shown(number: int, total: int, nouns: str, which: str = "the first") -> str:
    """What a title adds when a plot leaves something out."""
    return f" ({which} {number:,} of {total:,} {nouns})" if number < total else ""


def name_ticks(axis: Axis, labels: Iterable[object], *, most: int = 60, **style: Any) -> None:
    """Label the positions 0, 1, ...; only at regular steps if there are more than `most`."""
    names = list(labels)
    step = math.ceil(len(names) / most)
    axis.set_ticks(range(0, len(names), step), [one_line(name) for name in names[::step]], **style)


def whole_ticks(axis: Axis) -> None:
    """Put ticks at whole numbers only."""
    axis.set_major_locator(MaxNLocator("auto", steps=(1, 2, 5, 10), integer=True, min_n_ticks=1))


def cluster_names(sizes: Sequence[int] | np.ndarray, pools: Sequence[int] = ()) -> list[str]:
    """Each cluster's number and size, and whether it is a pool."""
    return [f"{k} ({'pool, ' * (k in pools)}n = {size:,})" for k, size in enumerate(sizes)]


def footnote(figure: Figure, sentences: Iterable[str]) -> None:
    """Add a note below a figure that has no legend there. It stays with a saved figure."""
    if text := " ".join(sentences):
        lines = textwrap.wrap(text, int(15 * figure.get_figwidth()))
        figure.set_figheight(figure.get_figheight() + 0.14 * len(lines))
        figure.supxlabel("\n".join(lines), fontsize=8, color=GREY)


def note_pools(figure: Figure, pools: list[int]) -> None:
    """Say below a figure of parameters what they mean for a pool."""
    footnote(figure, describe_pools(pools))


def cluster_rows(axes: Axes, sizes: Sequence[int] | np.ndarray, pools: Sequence[int] = ()) -> None:
    """Make the rows of a plot the clusters, with the largest on top."""
    name_ticks(axes.yaxis, cluster_names(sizes, pools), most=100)
    axes.set_ylim(len(sizes) - 0.5, -0.5)
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("Cluster")


def cluster_strip(axes: Axes, labels: np.ndarray, *, vertical: bool = True) -> None:
    """A band of the clusters' colours and numbers, beside rows that are sorted by cluster."""
    clusters, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    for cluster, start, size in zip(clusters, starts - 0.5, sizes, strict=True):
        colour = cluster_colour(cluster)
        (axes.axhspan if vertical else axes.axvspan)(start, start + size, color=colour, lw=0)
        if size >= len(labels) / (45 if vertical or cluster < 10 else 28):
            x, y = (0.5, start + size / 2) if vertical else (start + size / 2, 0.5)
            axes.text(x, y, str(cluster), ha="center", va="center_baseline", color=ink_on(colour))
    limits = (-0.5, len(labels) - 0.5)
    axes.set(xticks=[], yticks=[], **({"ylim": limits[::-1]} if vertical else {"xlim": limits}))
    axes.spines[:].set_visible(False)


def colour_key(figure: Figure, entries: Iterable[tuple[object, Any]], **options: Any) -> None:
    """A legend of (label, colour) pairs below the figure."""
    pairs = list(entries)
    # Labels are set afterwards, since some versions drop those that start with an underscore.
    handles = [Patch(facecolor=colour, edgecolor=GREY, lw=0.4, label="x") for _, colour in pairs]
    names = [one_line(label, 44) for label, _ in pairs]
    widths = [0.7 + 0.08 * len(name) for name in names]
    room = figure.get_figwidth()
    columns = len(names) if sum(widths) < room else max(1, int(room / max(widths)))
    legend = figure.legend(handles=handles, loc="outside lower center", ncols=columns, **options)
    for entry, name in zip(legend.get_texts(), names, strict=True):
        entry.set_text(name)
