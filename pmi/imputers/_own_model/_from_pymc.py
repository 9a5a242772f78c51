"""`pmi.from_pymc`: imputations from a posterior that the user sampled."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmi._errors import PmiError, check_count, counted, listing
from pmi._typing import Array
from pmi.data._imputations import Imputations
from pmi.data._provenance import Provenance, Specification
from pmi.imputers._filling import Where, from_posterior, read_where
from pmi.imputers._impute import assemble, own_columns, unchanged
from pmi.imputers._own_model._declaration import Declaration, declare
from pmi.imputers._own_model._model import OwnModel
from pmi.imputers._own_model._sources import (
    UNOBSERVED,
    Source,
    agree,
    check_codes,
    find_sources,
)
from pmi.imputers._own_model._user_code import blaming_the_model
from pmi.imputers._sampler._convergence import thinned
from pmi.imputers._sampler._stopping import conclude, draws_to_keep

if TYPE_CHECKING:
    import pymc as pm

    from pmi.imputers._own_model._graph import Graph

_STATISTICS = ("diverging", "energy", "logp", "lp")


def from_pymc(
    tree: xr.DataTree,
    table: pd.DataFrame,
    *,
    variables: Mapping[Any, str] | None = None,
    m: int = 20,
    model: "pm.Model | None" = None,
    terms: Iterable[Any] | None = None,
    cluster: Hashable = None,
    exclude: Iterable[Hashable] | Hashable = None,
    where: Where = None,
) -> Imputations:
    """Take m completions of `table` from the result of `pm.sample`.

    The draws are spread evenly over the chains, so nothing is random. Every missing cell must be
    accounted for, and the model's observed cells must equal the table's. Chains that fail the
    checks of `pmi.impute` give a `PmiWarning`.

    Parameters
    ----------
    variables
        By column, the posterior's variable that holds it on the table's scale: whole, or its
        missing cells in row order. A tuple of columns maps to a variable with one column for each.
        A column that is left out maps to the variable of its own name.
    model
        The `pm.Model` that was sampled. With it, the data can be replicated and each row's
        likelihood found.
    terms, cluster
        As for `pmi.imputers.Custom`.
    exclude, where
        As for `pmi.impute`.
    """
    m, posterior = check_count("m", m, 1), _posterior_of(tree)
    modelled, wanted = own_columns(table, exclude), read_where(where, table)
    declared = declare(modelled, variables, terms, cluster)
    if not modelled.isna().any(axis=None):
        return unchanged(table, m)
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    if length < (needed := max(4, math.ceil(m / chains))):
        raise PmiError(
            f"The posterior has {counted(chains, 'chain')} of {counted(length, 'draw')}, but "
            f"m={m} needs at least {needed} in each. Sample longer."
        )

    observed = _arrays(tree, "observed_data")
    data = _arrays(tree, "constant_data") | observed
    check_codes(modelled, observed.values())
    _refuse_predictions(tree, modelled, declared, observed)
    sources = find_sources(modelled, declared.variables, [str(name) for name in posterior])
    graph: Graph | str = "The model is not known. Give it to pmi.from_pymc as model=."
    if model is not None:
        graph = _graph_of(model, posterior, data, sources, modelled)
        data |= {} if isinstance(graph, str) else graph.data

    def read(draw: Mapping[str, Array], _: np.random.Generator) -> list[Array]:
        return [draw[source.name] for source in sources]

    own = OwnModel(modelled, declared, sources, graph, read, "A posterior sampled with PyMC")
    own.verify([posterior[source.name].to_numpy()[0, 0] for source in sources], data)

    stats = _statistics(tree, posterior)
    checked = own.check(posterior, stats)
    stride = math.ceil(length / draws_to_keep(m, chains))
    needless = [
        name
        for name, values in posterior.items()
        if own.is_by_cell(name, values.shape[2:])
        and name not in [source.name for source in sources]
        and (isinstance(graph, str) or name not in graph.free)
    ]
    kept = posterior.drop_vars(needless).isel(draw=slice(None, None, stride)).copy(deep=True)
    advice = "Sample longer, in at least two chains, or reparametrise the model."
    sampled = conclude(kept, thinned(stats, stride), checked, m, "the user's", length, advice)
    provenance = Provenance(imputer=Specification("from_pymc", own.record))
    cells = from_posterior(own, sampled.posterior, np.random.default_rng(0))  # Read, not drawn.
    return assemble(own, sampled, cells, table, modelled, wanted, provenance)


def _posterior_of(tree: object) -> xr.Dataset:
    if not isinstance(tree, xr.DataTree) or "posterior" not in tree.children:
        found = (
            f"groups {listing(tree.children) or 'none'}" if isinstance(tree, xr.DataTree) else ""
        )
        raise PmiError(
            "from_pymc needs the whole DataTree that pm.sample returns, with its posterior group, "
            f"not a {type(tree).__name__}{found and ' with the '}{found}. The imputations are in "
            "posterior; in posterior_predictive the observed cells are redrawn too."
        )
    posterior = tree["posterior"].to_dataset()
    names = [name for name, values in posterior.items() if {"chain", "draw"} <= set(values.dims)]
    if not names:
        raise PmiError(
            "The posterior has no variable over chain and draw. Give it as pm.sample returned it, "
            "before any stacking or selection of one chain."
        )
    return posterior[names].transpose("chain", "draw", ...)


def _arrays(tree: xr.DataTree, group: str) -> dict[str, Array]:
    found = tree[group].to_dataset() if group in tree.children else xr.Dataset()
    return {str(name): values.to_numpy() for name, values in found.items()}


def _statistics(tree: xr.DataTree, posterior: xr.Dataset) -> xr.Dataset:
    """The sampler's statistics at the posterior's draws, which the user may have thinned."""
    if "sample_stats" not in tree.children:
        return xr.Dataset()
    stats = tree["sample_stats"].to_dataset()
    stats = stats[[name for name in _STATISTICS if name in stats]]
    try:
        stats = stats.sel(chain=posterior["chain"], draw=posterior["draw"]) if stats else stats
    except KeyError as error:
        raise PmiError(
            "sample_stats lacks some of the posterior's draws. Select draws from the whole tree."
        ) from error
    if "diverging" in stats:  # A compound step reports one for each NUTS in it.
        diverging = stats["diverging"]
        stats["diverging"] = diverging.any([d for d in diverging.dims if d not in posterior.dims])
    names = [name for name, values in stats.items() if values.dims == ("chain", "draw")]
    return xr.Dataset({name: (("chain", "draw"), stats[name].to_numpy().copy()) for name in names})


def _refuse_predictions(
    tree: xr.DataTree, table: pd.DataFrame, declared: Declaration, observed: Mapping[str, Array]
) -> None:
    named = {column: name for columns, name in declared.variables.items() for column in columns}
    predicted = tree["posterior_predictive"] if "posterior_predictive" in tree.children else ()
    for column in (column for column in table if table[column].hasnans):
        name = named.get(column, str(column))
        if name in tree["posterior"] or name + UNOBSERVED in tree["posterior"]:
            continue
        if name in observed or name in predicted:
            raise PmiError(
                f"The posterior holds no imputations of {column!r}: {name!r} is only in "
                "observed_data or posterior_predictive, which redraws the observed cells and does "
                "not condition on the rest of a row. Pass the whole column, with its NaNs, as "
                "observed=, and sample again."
            )


def _graph_of(
    model: object,
    posterior: xr.Dataset,
    data: Mapping[str, Array],
    sources: Sequence[Source],
    table: pd.DataFrame,
) -> "Graph | str":
    """The model, once it is seen to be the one that was sampled, or why it is of no use."""
    import pymc as pm

    from pmi.imputers._own_model._graph import Graph

    if not isinstance(model, pm.Model):
        raise PmiError(
            f"model must be the pm.Model that was sampled, not a {type(model).__name__}. To have "
            "a function's model sampled, use pmi.impute(table, model=function)."
        )
    with blaming_the_model():
        graph = Graph(model)
        check_codes(table, graph.indices())
        differing = [source.name for source in sources if source.name not in graph.unknowns]
        differing += [n for n, v in graph.data.items() if n in data and not _same(v, data[n])]
        absent = [name for name in graph.free if name not in posterior]
        if not differing and not absent:
            draw = {str(name): values.to_numpy()[0, -1] for name, values in posterior.items()}
            names = [name for name in graph.unknowns if name in draw]
            values = graph.evaluator([model[name] for name in names])(draw)
            differing = [n for n, v in zip(names, values, strict=True) if not _same(v, draw[n])]
    if differing:
        raise PmiError(
            f"model= is not the model behind this posterior: they differ in {listing(differing)}. "
            "Give the model with the data that it was sampled on, and any Deterministic that "
            "variables names; or leave model= out."
        )
    if absent:
        return f"The posterior lacks {listing(absent)}. Sample without var_names."
    return graph


def _same(first: Array, second: Array) -> bool:
    if first.size != second.size:
        return False
    first, second = first.ravel().astype(float), second.ravel().astype(float)
    finite = np.isfinite(second)
    return bool(agree(first[finite], second[finite], np.dtype("float32")).all())
