"""The model and the posterior behind a set of imputations, live or loaded from a file."""

import functools
import itertools
import math
import warnings
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from pmi._errors import PmiWarning, listing
from pmi._typing import Array
from pmi.data._contents import Contents
from pmi.data._provenance import Provenance
from pmi.imputers._filling import at_draw
from pmi.imputers._joint_model import JointModel
from pmi.imputers._logic._logic import Logic
from pmi.imputers._logic._rules import Rule
from pmi.imputers._plan import _json
from pmi.imputers._plan._plan import Plan, leaves
from pmi.imputers._planning._format_1 import plan_of_format_1
from pmi.imputers._protocol import Draw, FittedModel, Unavailable
from pmi.imputers._warm_start import WarmStarted

if TYPE_CHECKING:
    import xarray as xr

BATCHES = 8
# The ESS that nine in ten parameters should have, and that below which the posterior is too short.
_WANTED_ESS = 200
_LEAST_ESS = 80
_MOST_GROWTH = 12


class Source(Protocol):
    """As a `FittedModel`, but its log-likelihood may lack a constant for each row."""

    def draw_missing(self, draw: Draw, rng: np.random.Generator) -> dict[Hashable, Array]: ...

    def log_likelihood(self, draw: Draw) -> Array: ...


def modelled_table(contents: Contents) -> pd.DataFrame:
    provenance = contents.provenance
    if provenance.modelled is None or not (provenance.plan or "posterior" in provenance.draws):
        raise Unavailable("These imputations hold no fitted model.")
    table = contents.table.iloc[:, list(provenance.modelled)]
    if changed := [name for name in table if name in provenance.derived]:
        raise Unavailable(
            f"{listing(changed)} was changed after imputing, so the model no longer describes it."
        )
    return table


def stored_plan(provenance: Provenance) -> Plan | None:
    """Return a built-in model's plan. A file of format 1 has none."""
    if provenance.plan is None:
        return None
    plan = _json.decode(provenance.plan)
    for relation in (r for part in leaves(plan) for r in (part.logic or Logic()).relations):
        if isinstance(relation, Rule) and relation.is_function and not callable(relation.function):
            raise Unavailable(
                f"{relation.column!r} was given by a function, which is code and so is not saved. "
                "An expression as text would be."
            )
    return plan


def restored(contents: Contents) -> JointModel:
    """Return a built-in model, bound to the columns that it was fitted to."""
    table, provenance = modelled_table(contents), contents.provenance
    if provenance.imputer is None or not provenance.is_built_in:
        raise Unavailable("A model of your own is code, which is neither saved nor rebuilt.")
    if (plan := stored_plan(provenance)) is not None:
        return JointModel(plan, table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmiWarning)  # They were given when it was fitted.
        return JointModel(plan_of_format_1(table, provenance.imputer), table)


def draws_behind(contents: Contents) -> list[Draw]:
    """Return the parameters that each imputation was drawn with."""
    draws = contents.provenance.draws
    if "posterior" not in draws:  # Every missing cell follows from observed ones.
        return [{}] * contents.m
    numbers, point = draws["sample_stats"]["imputation"].to_numpy(), at_draw(draws["posterior"])
    return [point(*at) for at in np.argwhere(numbers)[np.argsort(numbers[numbers > 0])]]


def _long_enough(
    model: JointModel, provenance: Provenance, lengthen: bool
) -> tuple["xr.Dataset", str]:
    """Return a posterior that serves for more than imputing, and what it still lacks.

    Chains that stopped once the imputations were good are run again, for longer, if need be and
    if told to `lengthen` them.
    """
    from pmi.imputers._sampler._chains import Chains
    from pmi.imputers._sampler._convergence import parameter_ess
    from pmi.imputers._sampler._stopping import draws_to_keep

    posterior, run = provenance.draws["posterior"], provenance.convergence
    if run is None or run.rule == "parameters" or run.max_sweeps is None:
        return posterior, ""
    size, length, chains = parameter_ess(posterior), run.sweeps, None
    longest = min(_MOST_GROWTH * run.sweeps, run.max_sweeps)
    # Short chains overstate their ESS, so one lengthening may not be enough.
    while lengthen and size < _WANTED_ESS and length < longest:
        length = min(math.ceil(1.25 * length * _WANTED_ESS / max(size, 1)), longest)
        rng = np.random.default_rng([2, provenance.seed or 0])
        chains = chains or Chains(model, run.chains, 1, 0, "parameters", rng)
        posterior = chains.run_to(length, draws_to_keep(0, 1) // 4, lambda _: None)[0]
        size = parameter_ess(posterior)
    if size >= _LEAST_ESS:
        return posterior, ""
    remedy = "Impute again with convergence='parameters'."
    if not lengthen and length < longest:
        remedy = "Give draws=, and the chains are run for longer."
    return posterior, (
        f"The posterior is short for this: after {length:,} sweeps, a tenth of its parameters have "
        f"an ESS below {size:.0f}. {remedy}"
    )


class Fitted:
    """Raises `Unavailable` if more draws like the imputations cannot be had.

    `shortfall` says what the posterior lacks for the robust variance and LOO, or is empty.
    """

    def __init__(self, contents: Contents, *, lengthen: bool = True) -> None:
        provenance = contents.provenance
        if provenance.shifted:
            raise Unavailable("The imputations were shifted, so they no longer follow their model.")
        if "posterior" not in provenance.draws:
            raise Unavailable("These imputations hold no fitted model.")
        live: Any = provenance.live
        self.model: FittedModel
        self.table, self.shortfall = modelled_table(contents), ""
        if live is not None:
            self.model, posterior = live.model, live.posterior
        else:
            self.model = restored(contents)
            posterior, self.shortfall = _long_enough(self.model, provenance, lengthen)
        self._values = {
            str(name): values.to_numpy().reshape(-1, *values.shape[2:])
            for name, values in posterior.items()
        }
        self._size = posterior.sizes["chain"] * posterior.sizes["draw"]
        if self._size < 10 * BATCHES:
            raise Unavailable(f"The posterior has only {self._size} draws.")

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, if the model has them."""
        name = self.model.declared.cluster
        return None if name is None else pd.factorize(self.table[name].astype(object))[0]

    @property
    def has_latents(self) -> bool:
        """Whether a source's log-likelihood is relative to that at the `centre`."""
        return isinstance(self.model, JointModel) and self.model.has_latents

    @functools.cached_property
    def centre(self) -> Draw:
        return {name: values.mean(axis=0) for name, values in self._values.items()}

    def batches(self, count: int) -> list[list[Draw]]:
        """Return about `count` evenly spaced draws, in stretches that are all but independent."""
        each = min(count, self._size) // BATCHES
        positions = np.linspace(0, self._size - 1, each * BATCHES).round().astype(int)
        draws = [{name: values[i] for name, values in self._values.items()} for i in positions]
        return [list(draws[start : start + each]) for start in range(0, len(draws), each)]

    def sources(
        self, rng: np.random.Generator, model: FittedModel | None = None
    ) -> Iterator[Source]:
        """Yield what serves each batch in turn, of this model or of the same one on other rows."""
        model, last = model or self.model, None
        while isinstance(model, JointModel) and model.has_latents:
            last = WarmStarted(model, self.centre, rng, last)
            yield last
        yield from itertools.repeat(model)
