"""Where a set of imputations came from, as a typed record and as the JSON that is saved."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from pmi._results import strict_json

if TYPE_CHECKING:
    import xarray as xr

type Term = tuple[Hashable, ...]
"""The columns whose product a term is."""


# The fields of `Declared` that a record has only if they hold something.
_OPTIONAL = ("computed", "tied", "unlinked", "departing")


@dataclass(frozen=True)
class Specification:
    """The imputer's name and the options that it was given."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_built_in(self) -> bool:
        return self.name not in ("Custom", "from_pymc")

    @property
    def formulas(self) -> list[str]:
        """Those of the analyses that it was built around."""
        given = self.options.get("analysis") or []
        return [given] if isinstance(given, str) else list(given)

    @property
    def analyses(self) -> list[tuple[str, str | None, str | None]]:
        """The formula, the family and the weights of each of those."""
        count = len(self.formulas)
        families, weights = (
            given if isinstance(given := self.options.get(name), list) else [given] * count
            for name in ("family", "weights")
        )
        return list(zip(self.formulas, families, weights, strict=True))

    @property
    def ridge(self) -> float:
        return self.options.get("ridge") or 0.0


@dataclass(frozen=True)
class Declared:
    """What a model conditions on."""

    terms: Sequence[Term] | None
    """None if they are unknown.

    A product brings every smaller product of its columns with it. A product with the `cluster` is
    a random slope.
    """

    curved: Sequence[Hashable] = ()
    """Columns that enter by their log, or on a scale that is learned."""

    cluster: Hashable = None
    by_response: Mapping[Hashable, Sequence[Term]] = field(default_factory=dict)
    """More terms, which only the model of one column has."""

    computed: Sequence[Hashable] = ()
    """Derived columns that are curves in sources whose draws do not allow for that."""

    tied: Sequence[Hashable] = ()
    """Columns of the table's logic, whose imputed cells need not resemble the observed ones."""

    unlinked: Sequence[Term] = ()
    """Pairs of columns that no regression joins, by the user's choice."""

    departing: Sequence[Hashable] = ()
    """Columns whose imputed cells depart from missing at random, by the user's choice."""

    def as_text(self) -> "Declared":
        """Name each column as a formula does."""

        def texts(terms: Sequence[Term]) -> list[Term]:
            return [tuple(map(str, term)) for term in terms]

        return Declared(
            None if self.terms is None else texts(self.terms),
            list(map(str, self.curved)),
            None if self.cluster is None else str(self.cluster),
            {str(name): texts(terms) for name, terms in self.by_response.items()},
            list(map(str, self.computed)),
            list(map(str, self.tied)),
            texts(self.unlinked),
            list(map(str, self.departing)),
        )


@dataclass(frozen=True, kw_only=True)
class Convergence:
    """How the chains were run, and the worst value of each check."""

    converged: bool
    rule: str = "parameters"
    """What the checks were made on: "imputations" or "parameters"."""

    sampler: str
    chains: int
    sweeps: int
    max_sweeps: int | None = None
    spacing: int
    """The stored draws between two imputations from one chain."""

    autocorrelation_time: float
    """Of the slowest quantity, in stored draws."""

    rhat: float
    rhat_limit: float = 1.01
    ess_bulk: float
    ess_tail: float
    ess_needed: int = 400
    slowest: str
    divergences: int


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Imputations that were made elsewhere have no `imputer`, and little else."""

    imputer: Specification | None = None
    plan: Mapping[str, Any] | None = None
    """A built-in imputer's plan, as JSON. Imputations from a file of format 1 have none."""

    modelled: Sequence[int] | None = None
    """The positions of the columns that the imputer was given."""

    declared: Declared | None = None
    seed: int | None = None
    convergence: Convergence | None = None
    versions: Mapping[str, str] | None = None
    notes: Sequence[str] = ()
    """The sentences that are printed. No code reads a fact from them."""

    model_notes: Sequence[str] = ()
    """Those of the notes that hold for any rows that this model imputes."""

    derived: Sequence[Hashable] = ()
    """The columns that `assign` made or replaced."""

    changed: Sequence[str] = ()
    """The columns whose observed cells differ between the imputations."""

    shifted: bool = False
    mask_inferred: bool = False
    """Whether the missing cells were taken to be those that vary, for want of the original."""

    draws: Mapping[str, "xr.Dataset"] = field(default_factory=dict)
    """ArviZ groups by name."""

    live: object | None = field(default=None, repr=False, compare=False)
    """A user's own model with its whole posterior. It holds code, and so is never saved."""

    @property
    def is_built_in(self) -> bool:
        """Whether one of pmi's own models made the imputations."""
        return self.imputer is not None and self.imputer.is_built_in

    @property
    def departs(self) -> bool:
        """Whether the imputations depart from missing at random, on purpose."""
        return self.shifted or bool(self.declared and self.declared.departing)

    @property
    def is_reference_based(self) -> bool:
        """Whether some subjects follow a reference arm, and so the analysis is uncongenial."""
        return self.imputer is not None and self.imputer.name == "ReferenceBased" and self.departs

    def record(self) -> dict[str, Any]:
        """Return all but the draws as JSON, leaving out what has its default."""
        record: dict[str, Any] = {}
        for one in dataclasses.fields(self):
            value = getattr(self, one.name)
            if isinstance(value, Specification):
                record[one.name] = {"name": value.name, **value.options}
            elif isinstance(value, Declared | Convergence):
                fields = dataclasses.asdict(value).items()
                record[one.name] = {k: v for k, v in fields if v or k not in _OPTIONAL}
            elif (one.name == "seed" and (value is not None or self.imputer)) or (
                value and one.name not in ("draws", "live")
            ):
                record[one.name] = value
        return strict_json(record)

    @classmethod
    def from_record(cls, record: Mapping[str, Any], draws: Mapping[str, "xr.Dataset"]) -> Self:
        fields = dict(record)
        if "imputer" in record:
            options = dict(record["imputer"])
            fields["imputer"] = Specification(options.pop("name"), options)
        if "declared" in record:
            fields["declared"] = Declared(**record["declared"])
        if "convergence" in record:
            run = dict(record["convergence"])
            if run["rhat"] is None:  # JSON has no infinity.
                run["rhat"] = math.inf
            fields["convergence"] = Convergence(**run)
        return cls(**fields, draws=draws)
