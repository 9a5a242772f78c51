"""Plots of estimates, odds, criteria and p-values, from the results' own tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from pmi._results import format_number
from pmi._typing import Array
from pmi.report._figures import BLUE, GREY, ORANGE, Drawing, label, panels, plain

_NARROW = 6.5
_NORMAL_QUANTILE = 1.96


def _by_row(figure: Any, names: pd.Index) -> tuple[Axes, Array]:
    axes, places = plain(figure.subplots()), np.arange(len(names))
    axes.set_yticks(places, [label(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    return axes, places


def forest(table: pd.DataFrame, level: float, *, ratios: bool = False) -> Drawing:
    """An intercept is left out beside other terms, since its scale would flatten theirs."""
    table = table.drop(index="Intercept", errors="ignore") if len(table) > 1 else table

    def fill(figure: Any) -> None:
        axes, places = _by_row(figure, table.index)
        axes.axvline(float(ratios), color=GREY, linewidth=0.8, linestyle="--")
        axes.hlines(places, table.ci_low, table.ci_high, color=BLUE, linewidth=2)
        axes.plot(table.estimate, places, "o", color=BLUE)
        if ratios:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
            axes.xaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(2, 0.5)))
        axes.set_xlabel(f"{'Ratio' if ratios else 'Estimate'}, with its {100 * level:g}% interval")
        numbers = axes.secondary_yaxis("right")
        rows = zip(table.estimate, table.ci_low, table.ci_high, strict=True)
        texts = ["{}  [{}, {}]".format(*(format_number(v, 3) for v in row)) for row in rows]
        numbers.set_yticks(places, texts, fontsize=9)
        numbers.spines["right"].set_visible(False)
        numbers.tick_params(length=0)

    return Drawing(fill, 1.0 + 0.32 * len(table), 8.0)


def three_estimates(bias: pd.DataFrame) -> Drawing:
    """Terms share one axis, on which each is measured from its estimate in its standard errors."""
    bias = bias[bias.std_error > 0]
    series = {
        "now": (bias.estimate, bias.std_error, BLUE, "o"),
        "richer imputer": (bias.richer, bias.richer_std_error, ORANGE, "s"),
        "complete rows": (bias.complete_rows, bias.complete_rows_std_error, GREY, "^"),
    }

    def fill(figure: Any) -> None:
        axes, places = _by_row(figure, bias.index)
        band = "within half a standard error"
        axes.axvspan(-0.5, 0.5, color=GREY, alpha=0.15, linewidth=0, label=band)
        for k, (name, (estimate, error, colour, marker)) in enumerate(series.items()):
            if estimate.notna().any():
                axes.errorbar(
                    (estimate - bias.estimate) / bias.std_error,
                    places + 0.24 * (k - 1),
                    xerr=_NORMAL_QUANTILE * error / bias.std_error,
                    fmt=marker,
                    color=colour,
                    markersize=5,
                    label=name,
                )
        axes.set_xlabel("Standard errors from the present estimate")
        figure.legend(loc="outside lower center", ncols=2, frameon=False)

    return Drawing(fill, 1.4 + 0.48 * len(bias), _NARROW)


def completed_against_replicated(completed: pd.DataFrame, replicated: pd.DataFrame) -> Drawing:
    def draw(axes: Axes, name: str) -> None:
        axes.scatter(replicated[name], completed[name], s=6, alpha=0.4, color=BLUE, linewidths=0)
        low, high = np.nanquantile([*replicated[name], *completed[name]], [0, 1])
        axes.plot([low, high], [low, high], color=GREY, linewidth=1)
        axes.locator_params(nbins=3)

    def finish(figure: Any, _: Axes) -> None:
        figure.supxlabel("Estimate on the replicated table", fontsize=10)
        figure.supylabel("On the completed table", fontsize=10)

    return panels(list(completed), draw, finish)


def spectrum(table: pd.DataFrame) -> Drawing:
    def fill(figure: Any) -> None:
        axes = plain(figure.subplots())
        errors = np.nan_to_num(table.odds_error)
        axes.errorbar(
            table.index,
            table.odds,
            errors,
            fmt="o",
            color=BLUE,
            label="estimated, ± Monte Carlo error",
        )
        axes.plot(table.index, table.shrunk_odds, "s-", color=ORANGE, markersize=4, label="shrunk")
        axes.axhline(table.odds.mean(), color=GREY, linewidth=0.8, linestyle="--", label="mean")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="Direction, from the most missing", ylabel="Odds of missing information")
        axes.set_ylim(bottom=0)
        axes.legend(frameon=False)

    return Drawing(fill, 3.2, _NARROW)


def comparison(table: pd.DataFrame, criterion: str) -> Drawing:
    table = table.sort_values("delta", kind="stable")
    uncorrected = table.criterion - table.correction

    def fill(figure: Any) -> None:
        axes, places = _by_row(figure, table.index)
        axes.axvspan(0, 2, color=GREY, alpha=0.15, linewidth=0, label="near tie")
        axes.plot(
            uncorrected - uncorrected.min(),
            places + 0.15,
            "o",
            color=GREY,
            fillstyle="none",
            label="uncorrected",
        )
        errors = np.nan_to_num(table.delta_error)
        axes.errorbar(
            table.delta,
            places,
            xerr=errors,
            fmt="o",
            color=BLUE,
            label="corrected, ± Monte Carlo error",
        )
        axes.set_xlabel(f"{criterion} above the best")
        figure.legend(loc="outside lower center", ncols=3, frameon=False)

    return Drawing(fill, 1.4 + 0.4 * len(table), 8.0)


def pvalue_curve(curve: pd.DataFrame, ends: Array, level: float) -> Drawing:
    def fill(figure: Any) -> None:
        axes, values = plain(figure.subplots()), curve.iloc[:, 0]
        axes.plot(values, curve.iloc[:, -1], color=BLUE)
        low, high = np.clip(np.sort(ends), values.min(), values.max())
        limits = " to ".join(format_number(end, 3) for end in (ends.min(), ends.max()))
        text = f"{100 * level:g}% interval: {limits}"
        axes.plot([low, high], [1 - level] * 2, color=ORANGE, linewidth=2, label=text)
        axes.set(xlabel=label(curve.columns[0]), ylabel="p-value", ylim=(0, 1.02))
        figure.legend(loc="outside lower center", frameon=False)

    return Drawing(fill, 3.5, _NARROW)


def regions(edges: Mapping[float, pd.DataFrame], centre: Array) -> Drawing:
    def fill(figure: Any) -> None:
        axes = plain(figure.subplots())
        for (level, edge), style in zip(list(edges.items())[::-1], ("-", "--", ":"), strict=False):
            closed = np.vstack([edge, edge.iloc[:1]]).T
            axes.plot(*closed, style, color=BLUE, label=f"{100 * level:g}% region")
        axes.plot(*centre, "o", color=ORANGE, label="estimate")
        axes.set(xlabel=label(edge.columns[0]), ylabel=label(edge.columns[1]))
        figure.legend(loc="outside right upper", frameon=False)

    return Drawing(fill, 4.2, _NARROW)
