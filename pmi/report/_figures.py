"""What the plots share: their colours, their text, and how they reach a screen or a page."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
WIDTH, MOST_PANELS = 9.0, 16
_LONGEST_LABEL = 32
# Of a panel's title. Capitals are wide, and a part of each panel goes to the labels of its axis.
_CHARACTERS_PER_INCH = 9.5


@dataclass(frozen=True)
class Drawing:
    """`draw` fills a figure, or a part of one, of this size in inches."""

    draw: Callable[[Any], None]
    height: float
    width: float = WIDTH


def label(name: object, width: int = _LONGEST_LABEL, lines: int = 1) -> str:
    """A user's name as plain text, in so many lines of so many characters.

    Its dollars are escaped, since matplotlib would read $x$ as mathematics.
    """
    text, room = " ".join(str(name).split()), width * lines
    if len(text) > room:
        text = f"{text[: room - 12]}…{text[-11:]}"
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [text[start : start + width] for start in range(0, len(text), width)]
    return "\n".join(wrapped).replace("$", r"\$")


def plain(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def panels(
    names: Sequence[Any], draw: Callable[[Axes, Any], None], finish: Callable[[Any, Axes], None]
) -> Drawing:
    """A titled panel for each name. `finish` gets the figure and the first panel."""
    shown = names[:MOST_PANELS]
    columns = min(len(shown), 3 if len(shown) in (5, 6, 9) else 4)
    rows, width = math.ceil(len(shown) / columns), min(WIDTH, 3.2 * columns + 0.8)
    characters = int(_CHARACTERS_PER_INCH * width / columns)

    def fill(figure: Any) -> None:
        grid = figure.subplots(rows, columns, squeeze=False).ravel()
        for axes, name in zip(grid, shown, strict=False):
            draw(plain(axes), name)
            axes.set_title(label(name, characters, 2), fontsize=9)
            axes.tick_params(labelsize=8)
        for axes in grid[len(shown) :]:
            axes.remove()
        if len(names) > len(shown):
            figure.text(
                1, 0, f"The first {len(shown)} of {len(names)}", ha="right", va="bottom", color=GREY
            )
        finish(figure, grid[0])

    return Drawing(fill, 2.3 * rows + 0.7, width)


def stacked(plots: Mapping[str, Drawing]) -> Drawing:
    """Drawings one below the other, by title."""
    heights = [plot.height + 0.3 for plot in plots.values()]

    def fill(figure: Any) -> None:
        parts = figure.subfigures(len(plots), 1, height_ratios=heights, squeeze=False).ravel()
        for part, (title, plot) in zip(parts, plots.items(), strict=True):
            plot.draw(part)
            part.suptitle(title, fontweight="bold")

    return Drawing(fill, sum(heights))


def _rendered(plot: Drawing, make: Callable[..., Figure]) -> Figure:
    figure = make(figsize=(plot.width, plot.height), layout="constrained")
    plot.draw(figure)
    return figure


def shown(plot: Drawing) -> Figure:
    """A figure that pyplot knows, so that a notebook or `plt.show()` displays it."""
    from matplotlib import pyplot

    return _rendered(plot, pyplot.figure)


def embedded(plot: Drawing) -> tuple[str, int]:
    """A PNG as a data address, and its width on a page."""
    figure, buffer = _rendered(plot, Figure), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode("ascii")
    return f"data:image/png;base64,{encoded}", round(96 * figure.get_figwidth())
