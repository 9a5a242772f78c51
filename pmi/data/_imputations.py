"""The public container of multiple imputations."""

import html
import operator
import textwrap
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self, SupportsIndex

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing
from pmi._files import replacing
from pmi._limits import check_completed_cells
from pmi._typing import PathLike
from pmi.data._contents import Contents, labelled
from pmi.data._derive import derive
from pmi.data._frames import concatenate, contents_from_frames
from pmi.data._shift import shifted

if TYPE_CHECKING:
    import xarray as xr


class Imputations:
    """An incomplete table and m completions of it. It never changes once made.

    `imp[i]` and iteration give completed DataFrames, each a fresh copy with the table's index,
    order and dtypes. Only the imputed cells are held m times.

    Get one from `pmi.impute`, `pmi.load`, `pmi.read_imputations` or `Imputations.from_frames`.
    """

    def __init__(self, _contents: Contents, /) -> None:
        if not isinstance(_contents, Contents):
            raise PmiError("To wrap completed tables, use pmi.Imputations.from_frames(frames).")
        self._contents = _contents

    @classmethod
    def from_frames(
        cls, frames: Iterable[pd.DataFrame], original: pd.DataFrame | None = None
    ) -> Self:
        """Wrap completed tables made elsewhere. Rows are matched by their index labels.

        With the incomplete `original`, its observed cells are checked to be intact. Without it,
        the missing cells are taken to be those that vary between the frames.
        """
        return cls(contents_from_frames(frames, original))

    @property
    def m(self) -> int:
        """The number of imputations."""
        return self._contents.m

    @property
    def original(self) -> pd.DataFrame:
        """The incomplete table."""
        return self._contents.table.copy()

    @property
    def missing(self) -> pd.DataFrame:
        """True where the incomplete table has a missing cell."""
        return self._contents.table.isna()

    @property
    def provenance(self) -> dict[str, Any]:
        """What is known of the imputer: its specification, plan, seed, convergence and versions."""
        return self._contents.provenance.record()

    @property
    def tree(self) -> "xr.DataTree":
        """A copy of everything, as a DataTree that ArviZ reads. `save` writes the same tree."""
        from pmi.data._tree import to_tree

        return to_tree(self._contents)

    def __len__(self) -> int:
        return self.m

    def __getitem__(self, position: SupportsIndex) -> pd.DataFrame:
        try:
            i = operator.index(position)
        except TypeError:
            raise PmiError(
                f"Index imputations by position, not by {position!r}: imp[0] is the first "
                "completed table, and imp[0]['x'] a column of it."
            ) from None
        if not -self.m <= i < self.m:
            raise IndexError(f"There is no imp[{i}]: positions run from 0 to {self.m - 1}.")
        return self._contents.stack([i % self.m]).set_axis(self._contents.table.index.copy())

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[i] for i in range(self.m))

    def assign(self, /, **columns: Any) -> Self:
        """New imputations with columns computed in each, as by `DataFrame.assign`."""
        return type(self)(derive(self._contents, columns))

    def shift(
        self,
        deltas: Mapping[Hashable, float],
        *,
        where: Callable[[pd.DataFrame], Any] | None = None,
    ) -> Self:
        """Add a constant to the imputed cells of some columns: the delta adjustment for MNAR.

        `where` picks rows of the incomplete table, as in `lambda d: d.arm == "treated"`.
        """
        return type(self)(shifted(self._contents, deltas, where))

    def to_long(self, *, include_original: bool = True) -> pd.DataFrame:
        """One table in mice's long layout, with `.imp` from 1 and the original as block 0.

        `.id` is the index if that is a unique label of the user's, or else the row number from 1.
        """
        check_completed_cells((self.m + include_original) * self._contents.table.size)
        return _long(self._contents, range(self.m), include_original)

    def to_xarray(self) -> "xr.Dataset":
        """Every completed table, as a Dataset over (imputation, row), with imputations from 1.

        A column named `row` or `imputation` gets a trailing underscore.
        """
        from pmi.data._tree import to_dataset

        check_completed_cells(self.m * self._contents.table.size)
        return to_dataset(self._contents)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `pmi.load` reads. A failed save leaves an old file whole."""
        from pmi.data._tree import to_groups

        groups = to_groups(self._contents)
        with replacing(path) as temporary:
            for name, group in groups.items():
                checksums = {
                    label: {"fletcher32": True}
                    for label, variable in group.variables.items()
                    if variable.dtype.kind in "iuf" and variable.ndim and variable.size
                }
                mode: Any = "w" if name == "/" else "a"
                group.to_netcdf(temporary, mode, group=name, engine="h5netcdf", encoding=checksums)

    def __repr__(self) -> str:
        table, cells = self._contents.table, self._contents.cells
        imputed = ", ".join(f"{name} ({len(found.rows):,})" for name, found in cells.items())
        lines = [
            f"{counted(self.m, 'imputation')} of {counted(len(table), 'row')} and "
            f"{counted(table.shape[1], 'column')}",
            f"Imputed cells: {imputed or 'none'}",
        ]
        if holes := [f"{name} ({n:,})" for name in table if (n := len(self._contents.holes(name)))]:
            lines.append(f"Still missing: {', '.join(holes)}")
        lines += self._contents.provenance.notes
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _long(contents: Contents, imputations: range, include_original: bool) -> pd.DataFrame:
    table = contents.table
    if clashes := [name for name in (".imp", ".id") if name in table]:
        raise PmiError(f"The long layout needs the name {listing(clashes)}. Rename that column.")
    long = contents.stack(imputations)
    if include_original:
        long = labelled([concatenate([table[name], long[name]]) for name in table], table)
    ids = table.index
    if ids.nlevels > 1 or not ids.is_unique or ids.equals(pd.RangeIndex(len(table))):
        ids = pd.RangeIndex(1, len(table) + 1)
    numbers = [0] * include_original + [i + 1 for i in imputations]
    long.insert(0, ".imp", np.repeat(numbers, len(table)))
    long.insert(1, ".id", ids[np.tile(np.arange(len(table)), len(numbers))])
    return long


def long_blocks(contents: Contents) -> Iterator[pd.DataFrame]:
    """The long layout, an imputation at a time. The original comes with the first."""
    return (_long(contents, range(i, i + 1), include_original=not i) for i in range(contents.m))


def contents_of(imputations: object) -> Contents:
    """For the package's own layers: the inside of a user's `Imputations`."""
    if not isinstance(imputations, Imputations):
        raise PmiError(
            f"Expected pmi.Imputations, not a {type(imputations).__name__}. Make them with "
            "pmi.impute(table), pmi.Imputations.from_frames(frames) or pmi.read_imputations(long)."
        )
    return imputations._contents
