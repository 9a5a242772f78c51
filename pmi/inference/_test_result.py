"""The result of a test on multiple imputations."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import pandas as pd

from pmi._results import Result
from pmi.inference._binding import ASSUMPTION
from pmi.inference._evidence import Evidence


@dataclass(frozen=True, repr=False, kw_only=True)
class TestResult(Result):
    """A test of `df1` restrictions. `statistic` is on the F scale: a chi-square over `df1`.

    `riv` is the average relative increase in variance that the test allowed for. SMI refers its
    statistic to a law that depends on the `odds` of missing information, and not to an F; its
    `df2` is that of the nearest F, for description only.
    """

    __test__: ClassVar[bool] = False  # Not a class of tests, whatever pytest makes of the name.

    hypothesis: str
    method: str
    statistic: float
    df1: int
    df2: float
    pvalue: float
    riv: float
    m: int
    odds: tuple[float, ...] = ()
    notes: tuple[str, ...]

    def summary(self) -> pd.DataFrame:
        columns = ("statistic", "df1", "df2", "pvalue", "riv")
        row = {name: [getattr(self, name)] for name in columns}
        return pd.DataFrame(row, index=pd.Index([self.method], name="method"))

    def _title(self) -> str:
        return f"Test on {self.m} imputations: {self.hypothesis}"

    def _fields(self) -> dict[str, Any]:
        return asdict(self)


def result_of(
    evidence: Evidence,
    method: str,
    statistic: float,
    df2: float,
    pvalue: float,
    riv: float,
    notes: Iterable[str],
    odds: Iterable[float] = (),
) -> TestResult:
    return TestResult(
        hypothesis=evidence.label,
        method=method,
        statistic=float(statistic),
        df1=evidence.k,
        df2=float(df2),
        pvalue=float(pvalue),
        riv=float(riv),
        m=evidence.m,
        odds=tuple(map(float, odds)),
        notes=(*notes, *evidence.notes, ASSUMPTION),
    )
