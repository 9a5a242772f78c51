"""`pmi.imputers.ReferenceBased`."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pmi._errors import PmiError, check_choice, listing
from pmi.data._columns import check_columns
from pmi.imputers._options import Imputer
from pmi.imputers._plan._events import STRATEGIES
from pmi.imputers._plan._plan import Plan
from pmi.imputers._planning._reference_based import plan_reference_based
from pmi.imputers._planning._roles import as_labels

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class ReferenceBased(Imputer):
    """Impute a trial's visits after dropout as if the subject had joined a reference arm.

    The table has a row for each subject and a column for each visit. The visits are jointly normal,
    with means that are linear in the arm and in every other modelled column, so exclude whatever is
    not a baseline covariate. A gap before the event is missing at random.

    Parameters
    ----------
    visits
        The columns of the outcome, in the order of time.
    arm
        The column of the randomised arms.
    reference
        The arm that is followed after the event, such as placebo.
    strategy
        The means from the event on, or the column that gives each row's strategy.

        - "jump": those of the reference arm (jump to reference).
        - "copy": those of the reference arm, before the event too (copy reference).
        - "increments": they change as the reference arm's do (copy increments in reference).
        - "last-mean": they stay at the own arm's mean at the last visit, in every arm.
        - "mar": those of the own arm (missing at random).
    covariance
        "shared", or "by-arm", which gives each arm its own covariance and coefficients.
    event
        The column that names each row's first visit after its event, and is missing where there is
        none. By default the event is dropout. An outcome that is observed after an event is left
        out of the fit, but is kept in the table and informs the subject's missing visits.

    Notes
    -----
    This imputer disagrees with the analysis on purpose, so there are two variances. In `pmi.pool`,
    `variance="information-anchored"` is Rubin's, which loses as much information as missing at
    random would. `variance="frequentist"` is the estimate's variance over repeated trials, which is
    smaller. State in advance which one is meant.

    References
    ----------
    Carpenter, J. R., Roger, J. H. and Kenward, M. G. (2013). Analysis of longitudinal trials with
    protocol deviation. Journal of Biopharmaceutical Statistics 23, 1352-1371.

    Examples
    --------
    >>> import pmi
    >>> trial = pmi.datasets.load("antidepressant")
    >>> visits = ["change4", "change5", "change6", "change7"]
    >>> model = pmi.imputers.ReferenceBased(visits, arm="therapy", reference="PLACEBO")
    >>> imp = pmi.impute(trial, model=model, exclude=["patient", "gender"], m=100, rng=1)
    >>> pooled = pmi.pool(imp, "change7 ~ therapy + basval").summary()
    >>> float(pooled.estimate["therapy[T.PLACEBO]"].round())
    2.0
    """

    visits: Sequence[Hashable]
    _: KW_ONLY
    arm: Hashable
    reference: Any
    strategy: Hashable = "jump"
    covariance: str = "shared"
    event: Hashable = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "visits", tuple(as_labels(self.visits)))
        check_choice("covariance", self.covariance, ("shared", "by-arm"))
        if not all(isinstance(one, Hashable) for one in (self.arm, self.strategy, self.event)):
            raise PmiError("arm, strategy and event each take one name. Put a row's in a column.")
        if not self.visits or len(set(self._identifiers())) < len(self._identifiers()):
            raise PmiError("Name each visit once, and other columns for the arm and the event.")

    def _identifiers(self) -> tuple[Hashable, ...]:
        column = () if self.strategy in STRATEGIES else (self.strategy,)
        return *self.visits, self.arm, *column, *(() if self.event is None else (self.event,))

    def _check_columns(self, table: pd.DataFrame) -> None:
        if self.strategy not in STRATEGIES and self.strategy not in table:
            raise PmiError(
                f"strategy must be one of {listing(STRATEGIES)}, or a column that gives each "
                f"row's, not {self.strategy!r}."
            )
        check_columns(self._identifiers(), table.columns, "ReferenceBased")

    def _plan(self, table: pd.DataFrame) -> Plan:
        return plan_reference_based(table, **vars(self))

    def build(self, table: pd.DataFrame) -> "pm.Model":
        """Return the normal model of the outcomes before each event, as `Normal.build` does."""
        if self.covariance != "shared":
            raise PmiError("With a model for each arm, use Normal().build on each arm's rows.")
        return super().build(table)
