"""Plots of a tipping point analysis, from its table."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from pmi.report._figures import BLUE, GREY, ORANGE, Drawing, label, plain

# Tints of the palette, for an interval that lies below zero, covers it, and lies above it.
_TINTS = {"below zero": "#F3D2B8", "covers zero": "#F2F2F2", "above zero": "#BFDDF0"}
_MOST_LABELLED = 15


def path(table: pd.DataFrame, term: str, level: float) -> Drawing:
    def fill(figure: Any) -> None:
        axes, deltas = plain(figure.subplots()), table.index
        axes.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
        axes.fill_between(deltas, table.ci_low, table.ci_high, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(deltas, table.estimate, color=BLUE)
        axes.plot(0, table.estimate[0.0], "o", color=BLUE, label="No shift")
        for k, delta in enumerate(deltas[table.tipping]):
            axes.axvline(delta, color=ORANGE, linewidth=1, label=None if k else "Tipping point")
        axes.set_xlabel("Delta")
        axes.set_ylabel(f"{label(term)}\nwith its {100 * level:g}% interval")
        axes.legend(frameon=False)

    return Drawing(fill, 3.8, 6.5)


def plane(table: pd.DataFrame, term: str, level: float) -> Drawing:
    """The first arm's delta runs along the horizontal axis."""
    grid = table[~table.tipping]
    sides = (1 * (grid.ci_low > 0) - (grid.ci_high < 0)).unstack(0)

    def fill(figure: Any) -> None:
        axes, colours = figure.subplots(), ListedColormap(list(_TINTS.values()))
        mesh = {"cmap": colours, "vmin": -1, "vmax": 1, "edgecolors": "white", "linewidth": 0.5}
        axes.pcolormesh(_edges(sides.columns), _edges(sides.index), sides, **mesh)
        for point, p in grid.pvalue.items() if max(sides.shape) <= _MOST_LABELLED else ():
            text = "<.001" if p < 0.001 else f"{p:.3f}".removeprefix("0")
            weight = "bold" if not any(point) else "normal"
            halo = withStroke(linewidth=3, foreground=colours(sides.at[point[1], point[0]] + 1))
            style = {"fontsize": 8, "fontweight": weight, "path_effects": [halo]}
            axes.text(*point, text, ha="center", va="center", **style)
        shown = [list(_TINTS)[k + 1] for k in np.unique(sides)]
        handles: list[Any] = [Patch(color=_TINTS[name], label=f"Interval {name}") for name in shown]
        ends = [grid[edge].unstack(0) for edge in ("ci_low", "ci_high")]
        crossing = [end for end in ends if end.min(axis=None) < 0 < end.max(axis=None)]
        if crossing and min(sides.shape) > 1:
            for end in crossing:
                axes.contour(end.columns, end.index, end, [0], colors=ORANGE, linewidths=1.2)
            handles.append(Line2D([], [], color=ORANGE, label="Tipping points"))
        figure.legend(
            handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=8
        )
        axes.set_xlabel(label(table.index.names[0]).replace("delta", "Delta", 1))
        axes.set_ylabel(label(table.index.names[1]).replace("delta", "Delta", 1))
        axes.set_title(f"P-values of {label(term)}, and its {100 * level:g}% interval", fontsize=10)

    return Drawing(fill, 5.6, 7.0)


def _edges(centres: pd.Index) -> Any:
    points = centres.to_numpy(dtype=float)
    middles = (points[1:] + points[:-1]) / 2
    reach = (points[1] - points[0], points[-1] - points[-2]) if len(middles) else (1, 1)
    return np.array([points[0] - reach[0] / 2, *middles, points[-1] + reach[1] / 2])
