"""What a diagnosis keeps in order to draw its plots."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pmi._errors import PmiError
from pmi._typing import Array
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._contents import Contents
from pmi.diagnostics._bias import worst_rows
from pmi.diagnostics._harm import Harm
from pmi.diagnostics._predictive import LeaveOneOut
from pmi.inference import _estimates
from pmi.inference._missing_information import information_of
from pmi.inference._pooled import pooled_from
from pmi.inference._redraws import Redraws

if TYPE_CHECKING:
    from pmi.report._figures import Drawing

_BIAS_ROWS = 30
CAPTIONS = {
    "bias": (
        "Each estimate now, under a richer imputer, and from complete rows",
        "With 95% intervals. The first two should agree. Complete rows may differ with no fault, "
        "since they need not be a fair sample.",
    ),
    "replicated": (
        "Completed against replicated estimates",
        "Each point is one posterior draw. If the imputer suits the analysis, the cloud lies "
        "across the diagonal.",
    ),
    "forest": ("Pooled estimates", "By Rubin's rules, which assume that the checks pass."),
    "odds": (
        "Odds of missing information",
        "Missing over observed information, in each direction of the parameters. Unequal odds "
        "make tests that assume equal ones inexact.",
    ),
    "missingness": ("Missingness patterns", "Dark cells are missing."),
    "imputed": (
        "Observed against imputed values",
        "Under MAR the two may differ, since different rows are missing. Look for impossible "
        "values and for too little spread.",
    ),
    "loo-pit": (
        "Calibration of held-out cells",
        "The distance of their ranks from uniform. It should stay near zero.",
    ),
    "chains": ("Chains", "The slowest parameters. The chains should overlap, with no trend."),
    "ranks": ("Ranks", "Of the same parameters, by chain. The lines should stay near zero."),
}


@dataclass
class Exhibits:
    contents: Contents
    model: BoundAnalysis | None
    harm: Harm | None = None
    redraws: Redraws | None = None
    variance: pd.DataFrame | None = None
    loo: LeaveOneOut | None = None
    pit: dict[Hashable, Array] = field(default_factory=dict)

    def plots(self) -> dict[str, Callable[[], "Drawing"]]:
        """Those that can be drawn, in the order of `CAPTIONS`."""
        from pmi.report import _arviz_plots, _result_plots, _table_plots

        contents, model = self.contents, self.model
        plots: dict[str, Callable[[], Drawing]] = {}
        if self.harm:
            bias = worst_rows(self.harm.bias.table, _BIAS_ROWS)
            plots["bias"] = lambda: _result_plots.three_estimates(bias)
        if model is not None and self.redraws and not isinstance(self.redraws.replicated, str):
            pair = [
                pd.DataFrame(v, columns=model.names)
                for v in (self.redraws.completed, self.redraws.replicated)
            ]
            plots["replicated"] = lambda: _result_plots.completed_against_replicated(*pair)
        if model is not None and contents.m > 1:
            pooled = pooled_from(_estimates.of_model(model), None, 0.95)
            plots["forest"] = lambda: _result_plots.forest(pooled.summary(), pooled.level)
            if model.varies and (odds := self._odds(model)) is not None:
                plots["odds"] = lambda: _result_plots.spectrum(odds)
        plots["missingness"] = lambda: _table_plots.patterns(contents.table)
        if contents.cells:
            plots["imputed"] = lambda: _table_plots.observed_against_imputed(contents)
        if pit := {name: values for name, values in self.pit.items() if len(values) > 4}:
            plots["loo-pit"] = lambda: _arviz_plots.calibration(pit)
        posterior = contents.provenance.draws.get("posterior")
        if posterior is not None and any(np.ptp(v.to_numpy()) > 0 for v in posterior.values()):
            plots["chains"] = lambda: _arviz_plots.chains(posterior)
            if posterior.sizes["chain"] > 1:
                plots["ranks"] = lambda: _arviz_plots.ranks(posterior)
        return plots

    @staticmethod
    def _odds(model: BoundAnalysis) -> pd.DataFrame | None:
        try:
            return information_of(model, None).summary()
        except PmiError:  # On a boundary the odds are undefined.
            return None
