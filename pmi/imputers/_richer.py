"""A richer imputer of the table behind some imputations.

It keeps what the first imputer was told of the table: its columns, bounds, clusters, groups and
logic. It drops what that one merely assumed, such as normal margins, a ridge or `predictors=`.
"""

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from pmi._errors import PmiError
from pmi.analyses._regression import FormulaAnalysis
from pmi.data._columns import as_floats, is_numeric
from pmi.data._contents import Contents
from pmi.imputers._choosing import Choice
from pmi.imputers._factors._factor import Columns
from pmi.imputers._fitted import stored_plan
from pmi.imputers._joint_model import JointModel
from pmi.imputers._logic._logic import Logic, Skip
from pmi.imputers._logic._rules import Rule
from pmi.imputers._plan._plan import GroupsPlan, Plan, leaves
from pmi.imputers._planning._roles import check_size
from pmi.imputers._protocol import Unavailable
from pmi.imputers._sampler._chains import Chains

CHAINS = 2
_BURN_IN = 24
_SWEEPS_PER_ROUND = 24
_NUMBERS_PER_ROUND = 4_000_000
# A sweep of this model costs up to three of the default's. So a chain is no longer than those
# behind the imputations, unless the table is small or their length is unknown.
_SWEEPS, _SWEEPS_IF_CHEAP, _CHEAP_WORK = 120, 240, 20_000
_SWEEPS_IF_UNKNOWN = 480


class RicherImputer:
    """The model that `analyses` and `cluster` ask for. It raises `Unavailable` if there is none.

    It has the columns in `focus`, or with none all columns, even if the first imputer left them
    out. With no analysis it is the default model, which then keeps the links among the columns in
    focus and gives them more curves.
    """

    def __init__(
        self,
        contents: Contents,
        analyses: Sequence[FormulaAnalysis],
        focus: Sequence[Hashable],
        cluster: Hashable,
    ) -> None:
        table, provenance = contents.table, contents.provenance
        options = (
            provenance.imputer.options if provenance.is_built_in and provenance.imputer else {}
        )
        earlier = stored_plan(provenance)
        groups = earlier.factors[0] if earlier and earlier.factors else None
        try:
            choice = Choice(
                None,
                table,
                list(analyses),
                cluster=cluster,
                bounds={name: tuple(pair) for name, pair in options.get("bounds", ())} or None,
                by=groups.column if isinstance(groups, GroupsPlan) else None,
            )
            choice.enlarge(_declared_logic(earlier), focus)
            modelled = choice.modelled(_excluded(contents, [*(focus or table), cluster]))
            check_size(modelled, CHAINS, choice.identifiers)
            wanted = {name: contents.imputed_rows([name]) for name in contents.cells}
            wanted = {name: rows for name, rows in wanted.items() if len(contents.holes(name))}
            self.model = JointModel(choice.plan(modelled, wanted)[0], modelled)
        except PmiError as error:
            raise Unavailable(f"pmi cannot impute this table again: {error}") from None
        self._longest = _SWEEPS_IF_CHEAP if self.model.whole_work < _CHEAP_WORK else _SWEEPS
        run = provenance.convergence
        self._longest = max(self._longest, 3 * run.sweeps // 4 if run else _SWEEPS_IF_UNKNOWN)

    def rounds(self, rng: np.random.Generator) -> Iterator[list[Columns]]:
        """Yield some imputations of the first chain and as many of the second, and so on."""
        model = self.model
        if not model.dims:  # Every missing cell follows from observed ones.
            yield [model.draw_missing({}, rng)] * (CHAINS * _SWEEPS_PER_ROUND)
            return
        # A mixed model is slow to fit, and a long table's imputations take room.
        cells = sum(int(mask.sum()) for mask in model.missing.values())
        is_thinned = CHAINS * _SWEEPS_PER_ROUND * cells > _NUMBERS_PER_ROUND
        stride = 2 if is_thinned or model.declared.cluster is not None else 1
        try:
            chains = Chains(model, CHAINS, None, 0, "parameters", rng)
            chains.further_imputations(1, _BURN_IN)
            for _ in range(math.ceil((self._longest - _BURN_IN) / _SWEEPS_PER_ROUND)):
                yield chains.further_imputations(_SWEEPS_PER_ROUND // stride, stride)
        except (PmiError, np.linalg.LinAlgError) as error:
            raise Unavailable(f"pmi cannot impute this table again: {error}") from None


def _excluded(contents: Contents, needed: Sequence[Hashable]) -> list[Hashable]:
    """Return the columns that the first imputer left out, or that none could model."""
    table, provenance = contents.table, contents.provenance
    modelled = table.columns if provenance.modelled is None else table.columns[provenance.modelled]
    return [
        name
        for name, column in table.items()
        if (name not in modelled and name not in needed)
        or name in provenance.derived
        or (column.isna().all() and (provenance.modelled is None or name not in modelled))
        or (is_numeric(column) and np.isinf(as_floats(column)).any())
    ]


def _declared_logic(plan: Plan | None) -> Logic:
    """Leave out the relations that were found, since the analysis may want them turned round."""
    logic = next(leaves(plan)).logic if plan else None
    if logic is None:
        return Logic()
    steps = [step for step in logic.steps if isinstance(step, Rule | Skip) or step.text]
    return Logic(steps=tuple(steps), censored=logic.censored)
