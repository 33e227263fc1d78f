"""Figures as inline SVG, whose text is set by the browser in its own fonts."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.typing import ArrayLike

from ..core.arrays import Floats
from ..drawing.marks import literal
from .markup import Html, Node, tag
from .variables import FEW, Variable

# One panel fills a telephone's width, and two fill a page.
SIZE = (4.2, 3.0)
OBSERVED, FITTED, FAINT = "#1b5e9e", "#c8500a", "#9aa3ab"
COLOURS = [OBSERVED, FITTED, "#2a7f3f", "#8446a8", "#7a5230", "#c2327a"]
COLOURS += ["#555555", "#8a8a00", "#0b8f9c", "#111111", "#d99a00", "#6f8fe0"]
OBSERVED_AND_FITTED = [("dot", "observed ± 2 standard errors"), ("line", "fitted")]
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
}
# More points than this are drawn as pixels, which keeps the page small.
_MOST_POINTS = 400
# A log axis has evenly spaced numbers below the first span, and only powers of ten from the second.
_FEWEST_DECADES = 0.9
_MANY_DECADES = 3
_LONGEST_TICK = 18
_LONGEST_TEXT = 52
_UNWANTED = re.compile(r"<!--.*?-->|<metadata>.*?</metadata>|<style.*?</style>", re.DOTALL)


def _shortened(text: str, most: int) -> str:
    text = re.sub(r"[\x00-\x1f\x7f\u2068\u2069\ud800-\udfff\ufffe\uffff]", "", text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _tidy(figure: Figure) -> None:
    for ax in figure.axes:
        for line in ax.lines:
            line.set_rasterized(np.size(line.get_xdata()) > _MOST_POINTS)
    for text in figure.findobj(Text):
        short = _shortened(text.get_text().replace(r"\$", "$"), _LONGEST_TEXT)
        text.set_text(literal(short))


def panel(
    draw: Callable[[Axes], object], about: str, title: str = "", size: tuple[float, float] = SIZE
) -> Html:
    """One plot. `about` is for those who cannot see it."""
    sink = io.StringIO()
    settings: dict[str, Any] = _STYLE | {"svg.hashsalt": ascii(about + title)}
    with style.context(["default", settings]), warnings.catch_warnings():
        # Matplotlib only measures the glyphs that it lacks, and a crowded plot is still a plot.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently|constrained_lay")
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.subplots())
        _tidy(figure)
        figure.savefig(sink, format="svg", dpi=150)
    text = _UNWANTED.sub("", sink.getvalue())
    inside = text[text.index(">", text.index("<svg")) + 1 : text.rindex("</svg>")]
    inside = re.sub(r"<[^>]*>", lambda match: _lean(match[0]), re.sub(r">\s+<", "><", inside))
    box = f"0 0 {72 * size[0]:g} {72 * size[1]:g}"
    picture = tag("svg", Html(inside), **{"viewBox": box, "role": "img", "aria-label": about})
    return tag("div", tag("h4", title) if title else None, picture)


def _lean(element: str) -> str:
    """A tag without its font, the names that would repeat on a page, and needless digits."""
    element = re.sub(
        r'^<g id="[^"]*"|^(<image .*) id="[^"]*"', lambda m: m[1] or "<g", element, flags=re.DOTALL
    )
    element = re.sub(r"font-family: [^;\"]*;? ?", "", element)
    return re.sub(r"\s+", " ", re.sub(r"(\.\d\d)\d+", r"\1", element))


def figure(panels: Sequence[Html], caption: Node, keys: Sequence[tuple[str, str]] = ()) -> Html:
    """Panels that wrap to the screen, a legend of (kind of mark or colour, meaning), a caption."""

    def mark(kind: str) -> Html:
        if kind.startswith("#"):
            return tag("i", class_="line", style=f"background:{kind}")
        return tag("i", class_=kind)

    legend = tag("p", (tag("span", mark(kind), text) for kind, text in keys), class_="legend")
    return tag(
        "figure",
        legend if keys else None,
        tag("div", panels, class_="panels"),
        tag("figcaption", caption),
        class_="lone" if len(panels) == 1 else "",
    )


def observed_and_fitted(
    ax: Axes, x: Floats, observed: Floats, reach: Floats, fitted: Floats
) -> None:
    """Dots with bars that `reach` down and up, and the model's line."""
    ax.plot(
        x, fitted, "-" if len(x) > 1 else "_", color=FITTED, linewidth=2, markersize=20, zorder=3
    )
    ax.errorbar(x, observed, reach, fmt="o", color=OBSERVED, markersize=4, linewidth=1.2, zorder=4)


def ratio_axis(ax: Axes, ratios: Floats) -> None:
    """Make the vertical axis logarithmic, with plain numbers, and wide enough for these and 1."""
    logs = np.log10(np.append(ratios[np.isfinite(ratios) & (ratios > 0)], 1))
    margin = 0.05 * (np.ptp(logs) or 1)
    ax.set(yscale="log", ylim=(10 ** (logs.min() - margin), 10 ** (logs.max() + margin)))
    locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    if np.ptp(logs) > _FEWEST_DECADES:
        locator = ticker.LogLocator(subs=(1, 2, 5) if np.ptp(logs) < _MANY_DECADES else (1,))
    ax.yaxis.set(major_locator=locator, major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def label_axis(ax: Axes, along: Variable, title: str) -> None:
    """Name the horizontal axis, whose places are `along.coordinates`."""
    ax.set_xlabel(literal(title))
    if along.dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif not along.numeric or (
        along.count <= FEW and np.ptp(along.coordinates) <= FEW * np.diff(along.coordinates).min()
    ):
        levels = range(along.count)
        texts = [f"{along.coordinates[i]:g}" if along.in_days else along.label(i) for i in levels]
        label_places(ax, along.coordinates, texts)


def label_every_place(ax: Axes, places: ArrayLike, labels: Sequence[str]) -> None:
    """Put small upright labels along the horizontal axis, so that some dozens fit."""
    texts = [literal(_shortened(text, _LONGEST_TICK)) for text in labels]
    ax.set_xticks(places, texts, rotation=90, fontsize=7)


def label_places(ax: Axes, places: Floats, labels: Sequence[str]) -> None:
    """Put labels along the horizontal axis; of many, only some."""
    every = -(-len(labels) // FEW)
    texts = [literal(_shortened(text, _LONGEST_TICK)) for text in labels[::every]]
    width = len(texts) * max(len(text.encode("utf-8", "replace")) for text in texts)
    turned: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if width > 40 else {}
    )
    ax.set_xticks(places[::every], texts, **turned)
