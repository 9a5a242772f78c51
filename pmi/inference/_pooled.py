"""The result of Rubin's rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmi._results import Result
from pmi._typing import Array
from pmi.rules import _df, _tails
from pmi.rules._rubin import finite_m_factor, fraction_missing


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pooled(Result):
    """Pooled estimates, with their covariance `within` and `between` imputations.

    `summary()` has a row for each term: estimate, std_error, statistic, df, pvalue, ci_low,
    ci_high, riv (relative increase in variance) and fmi (fraction of missing information).
    """

    analysis: str
    terms: tuple[str, ...]
    estimate: Array
    within: Array
    between: Array
    m: int
    dfcom: float
    level: float
    notes: tuple[str, ...]
    _nothing_imputed: bool = False

    @property
    def covariance(self) -> pd.DataFrame:
        """The total covariance, Ū + (1 + 1/m)B."""
        total = self.within + finite_m_factor(self.m) * self.between
        return pd.DataFrame(total, index=list(self.terms), columns=list(self.terms))

    def summary(self) -> pd.DataFrame:
        within, added = np.diag(self.within), finite_m_factor(self.m) * np.diag(self.between)
        free = within > 0
        error = np.sqrt(within + added)
        riv = np.divide(added, within, out=np.full(len(within), np.nan), where=free)
        if self._nothing_imputed:
            df, fmi = np.where(free, self.dfcom, np.nan), riv
        else:
            df = np.full(len(riv), np.nan)
            df[free] = [_df.barnard_rubin(float(r), self.m, self.dfcom) for r in riv[free]]
            fmi = fraction_missing(riv, df)
        statistic = np.divide(self.estimate, error, out=np.full(len(error), np.nan), where=free)
        pvalue, margin = np.full(len(error), np.nan), np.zeros(len(error))
        for j in np.flatnonzero(free):
            pvalue[j] = _tails.f_tail(statistic[j] ** 2, 1, df[j])
            margin[j] = _tails.t_critical(self.level, df[j]) * error[j]
        columns = {
            "estimate": self.estimate,
            "std_error": error,
            "statistic": statistic,
            "df": df,
            "pvalue": pvalue,
            "ci_low": self.estimate - margin,
            "ci_high": self.estimate + margin,
            "riv": riv,
            "fmi": fmi,
        }
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))

    def _title(self) -> str:
        return f"Pooled over {self.m} imputations: {self.analysis}"

    def _fields(self) -> dict[str, Any]:
        return {
            "analysis": self.analysis,
            "m": self.m,
            "dfcom": self.dfcom,
            "level": self.level,
            "terms": self.summary(),
        }
