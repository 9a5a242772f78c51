"""Reduce m completed tables to one table and the cells that were imputed."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing, warn
from pmi._typing import Array
from pmi.data._cells import Cells
from pmi.data._columns import as_floats, check_table, describe_rows, is_numeric, with_holes
from pmi.data._contents import Contents, labelled
from pmi.data._provenance import Provenance

INFERRED_NOTE = (
    "No incomplete table was given, so the missing cells are taken to be those that vary between "
    "imputations. A cell imputed alike in all of them counts as observed; pooling is unaffected."
)


class ChangedCells(PmiError):
    """The imputations do not keep the observed cells."""


def contents_from_frames(
    frames: Iterable[pd.DataFrame], original: pd.DataFrame | None, *, derived: bool = True
) -> Contents:
    """With `derived`, a column that was computed after imputing may differ from the original."""
    if isinstance(frames, pd.DataFrame) or not isinstance(frames, Iterable):
        raise PmiError(
            "frames must be a list of completed DataFrames. "
            "For one long table with an imputation column, use pmi.read_imputations."
        )
    given = [check_table(frame, f"Imputation {i}") for i, frame in enumerate(frames, 1)]
    if not given:
        raise PmiError("frames is empty. Give one completed DataFrame for each imputation.")
    if original is None:
        index, source = given[0].index, "imputation 1"
    else:
        index, source = check_table(original, "The original").index, "the original"
        if lost := [name for name in original if name not in given[0]]:
            raise PmiError(
                f"The original has {listing(lost)}, which the imputations lack. "
                "Add it to them, or drop it from the original."
            )
    aligned = [
        _align(frame, f"Imputation {i}", index, source, given[0].columns)
        for i, frame in enumerate(given, 1)
    ]
    contents = _reduce(aligned, original, derived)
    if open_cells := {name: n for name in contents.table if (n := len(contents.holes(name)))}:
        found = ", ".join(f"{counted(n, 'cell')} of {name!r}" for name, n in open_cells.items())
        warn(f"The imputations leave {found} missing. An analysis that uses them is refused.")
    return contents


def _align(
    frame: pd.DataFrame, what: str, index: pd.Index, source: str, columns: pd.Index
) -> pd.DataFrame:
    if different := set(frame.columns) ^ set(columns):
        raise PmiError(
            f"{what} and imputation 1 do not have the same columns: only one of them has "
            f"{listing(sorted(different, key=str))}. Give every imputation the same columns."
        )
    if len(frame) != len(index):
        raise PmiError(
            f"{what} has {counted(len(frame), 'row')} but {source} has {len(index):,}. "
            "Every imputation must hold the same rows."
        )
    if not frame.index.equals(index):
        if not (index.is_unique and frame.index.is_unique and frame.index.isin(index).all()):
            raise PmiError(
                f"{what} and {source} have different row labels, so their rows cannot be matched. "
                "Index both by the same unique id or, if the rows are in the same order, "
                "use reset_index(drop=True)."
            )
        frame = frame.reindex(index)
    return frame.reindex(columns=columns).reset_index(drop=True).set_axis(index)


def _reduce(
    frames: Sequence[pd.DataFrame], original: pd.DataFrame | None, derived: bool
) -> Contents:
    index, m = frames[0].index, len(frames)
    columns: list[pd.Series] = []
    cells: dict[Hashable, Cells] = {}
    changed: dict[Hashable, Array] = {}
    is_derived: dict[Hashable, bool] = {}
    anchored = False
    for name in frames[0]:
        stacked = concatenate([frame[name] for frame in frames])
        column = None
        if original is not None and name in original:
            column = original[name].reset_index(drop=True).copy()
            differs = _differs_from_observed(stacked, column)
            if differs.any():
                is_derived[name] = _looks_derived(stacked, column, differs)
                changed[name], column = differs, None
            else:
                anchored = anchored or column.dropna().astype(str).nunique() > 1
        if column is None:
            column, found = split_varying(stacked, m)
        else:
            found = _cells_at(stacked, column.isna().to_numpy(), m)
        columns.append(column)
        if found is not None:
            cells[name] = found
    if original is not None:
        # Rows out of order change every column, so some column must be intact.
        accepted = [name for name in changed if is_derived[name] and anchored and derived]
        _check_derived(changed, accepted, original.index)
    provenance = Provenance(
        notes=[INFERRED_NOTE] if original is None else [],
        mask_inferred=original is None,
        changed=list(map(str, changed)),
    )
    return Contents(labelled(columns, frames[0]).set_axis(index), cells, m, provenance)


def _looks_derived(stacked: pd.Series, column: pd.Series, differs: Array) -> bool:
    """Whether observed values change as they do in a column that draws on other rows' imputations.

    Centring changes every one. Centring within groups changes some, in all imputations
    and differently in each, and leaves no mere shuffle of the observed values.
    """
    rows = differs.any(axis=0)
    if rows[column.notna().to_numpy()].all():
        return True
    if not (is_numeric(stacked) and is_numeric(column) and differs.any(axis=1).all()):
        return False
    values, observed = as_floats(stacked).reshape(differs.shape), as_floats(column.dropna())
    varies = (values[:, rows] != values[0, rows]).any(axis=0)
    is_shuffled = any(Counter(observed) <= Counter(completed) for completed in values)
    return bool(varies.mean() > 0.5 and not is_shuffled)


def _check_derived(
    changed: dict[Hashable, Array], derived: list[Hashable], index: pd.Index
) -> None:
    for name, differs in changed.items():
        if name not in derived:
            number = int(differs.any(axis=1).argmax())
            rows = describe_rows(index, np.flatnonzero(differs[number]))
            raise ChangedCells(
                f"Imputation {number + 1} changes observed values of {name!r} in {rows}. Check "
                "that the rows are in the same order. If the column is derived from imputed "
                "ones, leave it out of the original, or blank it there."
            )
    if changed:
        warn(
            f"The imputations change observed values of {listing(changed)}, so it is taken to be "
            "derived from imputed columns, and the imputations' values stand."
        )


def concatenate(columns: Sequence[pd.Series]) -> pd.Series:
    """One column from each imputation, end to end. Categories are united, not lost."""
    dtypes = [column.dtype for column in columns]
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        levels = dtypes[0].categories.append([dtype.categories for dtype in dtypes[1:]]).unique()
        # A list that has every level knows their order. Failing that, sorted lists stay sorted.
        whole = [dtype.categories for dtype in dtypes if len(dtype.categories) == len(levels)]
        if whole:
            levels = whole[0]
        elif all(dtype.categories.is_monotonic_increasing for dtype in dtypes):
            levels = levels.sort_values()
        columns = [c.cat.set_categories(levels, ordered=dtypes[0].ordered) for c in columns]
    return pd.concat(columns, ignore_index=True)


def split_varying(
    stacked: pd.Series, m: int, also: Array | None = None
) -> tuple[pd.Series, Cells | None]:
    """The incomplete column and its cells, counting as imputed what varies or is in `also`."""
    first = stacked.iloc[: len(stacked) // m]
    mask = _unequal(stacked, first, 0.0).any(axis=0)
    if also is not None:
        mask |= also
    return with_holes(first.copy(), mask), _cells_at(stacked, mask, m)


def _cells_at(stacked: pd.Series, mask: Array, m: int) -> Cells | None:
    filled = stacked.notna().to_numpy().reshape(m, -1).any(axis=0)
    if not (mask & filled).any():
        return None
    return Cells(
        np.flatnonzero(mask & filled), stacked[np.tile(mask & filled, m)].reset_index(drop=True)
    )


def _differs_from_observed(stacked: pd.Series, column: pd.Series) -> Array:
    # Other imputers may rescale a column and back, or work in single precision.
    single = "float32" in (str(stacked.dtype).lower(), str(column.dtype).lower())
    return _unequal(stacked, column, 1e-6 if single else 1e-12) & column.notna().to_numpy()


def _unequal(stacked: pd.Series, column: pd.Series, tolerance: float) -> Array:
    """An (m, n) mask of where each imputation differs from `column`. Missing equals missing."""
    n = len(column)
    if is_numeric(stacked) and is_numeric(column) and "f" in stacked.dtype.kind + column.dtype.kind:
        values, reference = as_floats(stacked).reshape(-1, n), as_floats(column)
        sizes = np.abs(reference[np.isfinite(reference)])
        slack = tolerance * float(np.median(sizes)) if sizes.size else 0.0
        return ~np.isclose(values, reference, rtol=tolerance, atol=slack, equal_nan=True)
    if stacked.dtype != column.dtype:
        stacked, column = stacked.astype(object), column.astype(object)
    try:
        codes = pd.factorize(pd.concat([column, stacked]))[0]
    except TypeError as error:
        raise PmiError(
            f"Column {column.name!r} holds lists or the like. Turn it into text, or drop it."
        ) from error
    return codes[n:].reshape(-1, n) != codes[:n]
