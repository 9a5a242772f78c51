"""The built-in imputers. Each holds options only, and makes a plan from a table."""

import abc
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from pmi._errors import PmiError, check_choice
from pmi.data._columns import check_table
from pmi.imputers._joint_model import JointModel
from pmi.imputers._plan._plan import Plan
from pmi.imputers._plan._scales import TRANSFORMS
from pmi.imputers._planning import _planner
from pmi.imputers._planning._request import Request, Slopes, read_bounds
from pmi.imputers._planning._roles import as_labels, modelled_columns

if TYPE_CHECKING:
    import pymc as pm


class Imputer(abc.ABC):
    def _identifiers(self) -> tuple[Hashable, ...]:
        """Return the columns that the model needs whatever they hold, such as clusters' labels."""
        return ()

    def _check_columns(self, table: pd.DataFrame) -> None:  # noqa: B027
        """Refuse an option that names no column."""

    @abc.abstractmethod
    def _plan(self, table: pd.DataFrame) -> Plan:
        """Check that the table suits the model, and plan it."""

    def _plan_for(self, table: pd.DataFrame, request: Request) -> Plan:
        """Plan it within `pmi.impute`, whose other arguments are in the request."""
        return self._plan(table) if table.isna().any(axis=None) else _planner.plan_nothing(table)

    def _options(self) -> dict[str, Any]:
        """Return the options as the provenance records them."""
        return dict(vars(self))

    def build(self, table: pd.DataFrame) -> "pm.Model":
        """Return this imputer's model of a table, for PyMC to sample or for you to change.

        `pmi.impute` draws from the same posterior with compiled steps of its own. The model is of
        the columns as they are, as with `detect=False`.

        Parameters
        ----------
        table : DataFrame
            The incomplete table.

        Returns
        -------
        pymc.Model
            The priors and the likelihood of the observed cells. Its variables have dimensions that
            are labelled with the table's columns, as in the posterior that `pmi.impute` stores.

        Examples
        --------
        >>> import pmi
        >>> model = pmi.imputers.Latent().build(pmi.datasets.load("nhanes2"))
        >>> model.coords["response"]
        ('bmi', 'chl')
        """
        self._check_columns(check_table(table))
        modelled = modelled_columns(table, (), self._identifiers())
        if not modelled.isna().any(axis=None):
            raise PmiError("The table has no missing cell, so there is no model to build.")
        return JointModel(self._plan(modelled), modelled).build()


@dataclass(frozen=True, kw_only=True)
class Normal(Imputer):
    """Incomplete columns are jointly normal, with means linear in the complete columns.

    Any pattern of missingness will do. Complete columns may be numeric or categorical. The
    imputations are normal draws as they come, which need not be whole or within any range.

    Parameters
    ----------
    sampler
        "gibbs", a blocked step whose cost hardly grows with the rows, or "nuts".
    ridge
        The weight, in rows, of a prior belief that the residuals are uncorrelated.
        0 is Jeffreys' prior. The default is 0, or 1 where too few rows are
        complete for that to be safe. A large ridge shrinks correlations, and biases analyses.
    """

    sampler: str = "gibbs"
    ridge: float | None = None

    def __post_init__(self) -> None:
        check_choice("sampler", self.sampler, ("gibbs", "nuts"))
        ridge = 0.0 if self.ridge is None else self.ridge
        if not isinstance(ridge, numbers.Real) or not 0 <= float(ridge) < math.inf:
            raise PmiError(f"ridge must be a number from 0 up, not {self.ridge!r}.")

    def _plan(self, table: pd.DataFrame) -> Plan:
        return _planner.plan_normal(table, self.ridge, self.sampler)

    def _plan_for(self, table: pd.DataFrame, request: Request) -> Plan:
        return _planner.plan_normal_within(table, self.ridge, self.sampler, request)


@dataclass(frozen=True, kw_only=True)
class Categorical(Imputer):
    """A probability for every cell of the cross-classification, so that all interactions hold.

    Every value is a level, numbers too. `prior` is the Dirichlet count added to each cell; 0.5 is
    Jeffreys' prior. It suits tables with many more rows than cells.

    Examples
    --------
    >>> import pmi
    >>> table = pmi.datasets.load("care_survival")
    >>> pmi.impute(table, model=pmi.imputers.Categorical(), m=5, rng=1)[0].clinic.hasnans
    False
    """

    prior: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.prior, numbers.Real) or not 0.01 <= self.prior < math.inf:
            raise PmiError(f"prior must be a number from 0.01 up, not {self.prior!r}.")

    def _plan(self, table: pd.DataFrame) -> Plan:
        return _planner.plan_categorical(table, float(self.prior))


@dataclass(frozen=True, kw_only=True)
class Latent(Imputer):
    """One latent normal model for continuous, binary, ordinal, nominal and count columns.

    Each incomplete column is a regression, on a latent scale, on the complete columns and on those
    with fewer missing cells. It is treated by its type and keeps to its possible values, and the
    printed imputations say how. The priors shrink as far as the table's shape demands.

    Parameters
    ----------
    copula
        The numeric columns whose shape is learned, so that a skewed one stays skewed and a
        positive one positive: a list, True for all, or False for none. The default is those that
        come near a limit such as zero, end abruptly, or have a spike.
    transform
        By column, "log" or "logit": the scale on which it is normal.
    bounds
        By column, (low, high), with None for no bound. A value at a bound counts as censored
        there, and imputations beyond it take its value. They replace the limits that the observed
        values suggest, so (None, None) lifts those.
    curves
        Whether to learn curves and two-way interactions. With False, every regression is linear.
    predictors
        By incomplete column, the only columns that predict it. In a joint model a link runs both
        ways, so it predicts no other column either, unless that one names it.

    Examples
    --------
    >>> import pmi
    >>> model = pmi.imputers.Latent(transform={"chl": "log"}, bounds={"bmi": (15, None)})
    >>> imp = pmi.impute(pmi.datasets.load("nhanes2"), model=model, m=5, rng=1)
    >>> sorted(set(imp[0].hyp))
    ['no', 'yes']
    """

    copula: bool | Sequence[Hashable] | None = None
    transform: Mapping[Hashable, str] = field(default_factory=dict)
    bounds: Mapping[Hashable, tuple[float | None, float | None]] = field(default_factory=dict)
    curves: bool = True
    predictors: Mapping[Hashable, Sequence[Hashable]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for option in ("transform", "bounds", "predictors"):
            if not isinstance(getattr(self, option), Mapping):
                raise PmiError(f"{option} must be a dict by column name. See help(Latent).")
        for name in self.transform.values():
            check_choice("transform", name, TRANSFORMS)
        if not isinstance(self.copula, bool | None):
            object.__setattr__(self, "copula", tuple(as_labels(self.copula)))
        if not isinstance(self.curves, bool):
            raise PmiError(f"curves must be True or False, not {self.curves!r}.")
        named = {name: tuple(as_labels(own)) for name, own in self.predictors.items()}
        object.__setattr__(self, "predictors", named)
        object.__setattr__(self, "transform", dict(self.transform))
        object.__setattr__(self, "bounds", {n: read_bounds(n, b) for n, b in self.bounds.items()})

    def _request(self) -> Request:
        return Request(**vars(self))

    def _plan(self, table: pd.DataFrame) -> Plan:
        return _planner.plan_latent(table, self._request())

    def _plan_for(self, table: pd.DataFrame, request: Request) -> Plan:
        return _planner.plan_latent(table, request)

    def _options(self) -> dict[str, Any]:
        # As pairs, because a JSON object's keys could not hold a column labelled by a number.
        pairs = {name: list(getattr(self, name).items()) for name in ("transform", "bounds")}
        pairs |= {"predictors": list(self.predictors.items())} if self.predictors else {}
        return {"copula": self.copula, **pairs} | ({} if self.curves else {"curves": False})


@dataclass(frozen=True)
class Multilevel(Latent):
    """The latent normal model for rows in clusters, such as pupils in schools or visits of people.

    Every incomplete column has a random intercept, and depends on the clusters' means of the
    complete columns as well as on their values. A column that never differs within a cluster is
    imputed once for each cluster. `copula`, `transform` and `bounds` are those of `Latent`.

    Parameters
    ----------
    cluster
        The column that labels the clusters.
    slopes
        Columns whose effects vary between clusters. A dict gives them by response, as in
        `{"y": ["x"]}`, and either may be incomplete. A list of complete columns applies to every
        incomplete one.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pmi
    >>> rng = np.random.default_rng(1)
    >>> g, x = np.repeat(np.arange(30), 5), rng.normal(size=150)
    >>> table = pd.DataFrame({"g": g, "x": x, "y": rng.normal(x + rng.normal(size=30)[g])})
    >>> table.loc[::7, "y"] = np.nan
    >>> pmi.impute(table, model=pmi.imputers.Multilevel("g"), m=5, rng=1)[0].y.hasnans
    False
    """

    cluster: Hashable
    _: KW_ONLY
    slopes: Slopes = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.predictors:
            raise PmiError("predictors= does not apply to clustered rows. Remove it, or exclude=.")
        if self.cluster is None or not isinstance(self.cluster, Hashable):
            raise PmiError(
                f"cluster must name one column, not {self.cluster!r}. Crossed or nested clusters "
                "are not modelled: name the smallest, and make the others categorical columns."
            )
        slopes: Slopes
        if isinstance(self.slopes, Mapping):
            slopes = {name: tuple(as_labels(given)) for name, given in self.slopes.items()}
        else:
            slopes = tuple(as_labels(self.slopes))
        object.__setattr__(self, "slopes", slopes)

    def _identifiers(self) -> tuple[Hashable, ...]:
        return (self.cluster,)

    def _options(self) -> dict[str, Any]:
        options = super()._options() | {"cluster": self.cluster}
        if isinstance(self.slopes, Mapping):
            return options | {"slopes_by": list(self.slopes.items())}
        return options | {"slopes": self.slopes}
