"""Numbered blocks of rows, from any layout, as imputations."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmi._errors import PmiError, counted, listing, warn
from pmi.data._frames import INFERRED_NOTE, concatenate
from pmi.data._imputations import Imputations
from pmi.io._reading._options import option

type Key = Hashable | list[Hashable]


class Blocks:
    """`name` is what numbers them, and `key` is the column that identifies a row, if any does.

    A layout's own key, such as mice's `.id`, becomes the index; a key of the user's also stays.
    A list of columns identifies the rows together.
    """

    def __init__(
        self, blocks: Mapping[int, pd.DataFrame], name: str, key: Key, *, own_key: bool
    ) -> None:
        self._name, self._key, self._own_key = name, key, own_key
        self._blocks = dict(sorted(blocks.items()))
        if key is None:
            self._key = _telling_column(list(self._blocks.values()))
        elif own_key and (second := _second_key(list(self._blocks.values()), key)) is not None:
            assert not isinstance(key, list)
            self._key, self._own_key = [key, second], False
        self._blocks = {
            n: self._indexed(block, self._title(n)) for n, block in self._blocks.items()
        }

    def _title(self, number: int) -> str:
        return f"{self._name} = {number}"

    def _indexed(self, block: pd.DataFrame, title: str) -> pd.DataFrame:
        if self._key is None:
            return block
        names = self._key if isinstance(self._key, list) else [self._key]
        if absent := [name for name in names if name not in block]:
            raise PmiError(
                f"Block {title} has no column {listing(absent)} to match its rows by. Add it."
            )
        ids = _ids(block, names)
        if len(bad := ids[ids.duplicated() | block[names].isna().any(axis=1).to_numpy()]):
            raise PmiError(
                f"In block {title}, {listing(names)} is repeated or missing: "
                f"{listing(bad.unique())}. Each block needs every id once. If several columns "
                f"identify a row together, list them in {option('id')}."
            )
        return block.drop(columns=names if self._own_key else []).set_axis(ids)

    def imputations(
        self, what: str, original: pd.DataFrame | None, *, partial: bool
    ) -> Imputations:
        """With `partial`, a block may lack the rows and columns that the original supplies."""
        blocks = self._blocks
        if absent := sorted(set(range(1, min(max(blocks), 10_000))) - set(blocks)):
            warn(
                f"{what} has no block {self._name} = {listing(absent)}. The blocks that it has are "
                "used."
            )
        if 0 in blocks and len(blocks) == 1:
            raise PmiError(
                f"{what} holds only block {self._title(0)}. Export the imputations along with it."
            )
        later = {number: block for number, block in blocks.items() if number}
        self._check_same_rows(later if partial else blocks)
        first = blocks.get(0)
        if first is not None and _is_completed(first, list(later.values())):
            warn(
                f"Block {self._title(0)} has no cell that the others fill in, so it is read as an "
                "imputation."
            )
            later, first = blocks, None
        if original is not None:
            if self._own_key and self._key not in original:
                numbered = original.index.equals(pd.RangeIndex(len(original)))
                original = original.assign(
                    **{str(self._key): original.index + 1 if numbered else original.index}
                )
            first = self._indexed(original, "of the original")
        frames = list(later.values())
        if first is not None and (original is not None or partial) and self._key is not None:
            frames = [self._filled(frame, first, number) for number, frame in later.items()]
        imputations = Imputations.from_frames(*self._relabelled(frames, first))
        if first is None:
            warn(INFERRED_NOTE)
        return imputations

    def _check_same_rows(self, blocks: Mapping[int, pd.DataFrame]) -> None:
        usual = pd.Series([len(block) for block in blocks.values()]).mode().max()
        model, ids = next((n, block.index) for n, block in blocks.items() if len(block) == usual)
        for number, block in blocks.items():
            if len(block) != usual:
                raise PmiError(
                    f"Block {self._title(number)} has {counted(len(block), 'row')}, but block "
                    f"{model} has {usual:,}. Every block must hold the same rows: export the file "
                    "again."
                )
            self._check_known(block, number, ids, f"block {model}")

    def _check_known(self, block: pd.DataFrame, number: int, ids: pd.Index, owner: str) -> None:
        if len(strangers := block.index.difference(ids, sort=False)):
            raise PmiError(
                f"Block {self._title(number)} has {self._key or 'the row'!r} {listing(strangers)}, "
                f"which {owner} lacks. Every block must hold the same ids."
            )

    def _filled(self, block: pd.DataFrame, original: pd.DataFrame, number: int) -> pd.DataFrame:
        """A cell that the block leaves empty is the original's, as in a file of imputed values."""
        self._check_known(block, number, original.index, "the original")
        columns = {}
        for name in dict.fromkeys([*original, *block]):
            if name not in block or name not in original:
                columns[name] = (
                    original[name] if name in original else block[name].reindex(original.index)
                )
                continue
            given = block[name].dropna()
            rest = original[name].drop(given.index)
            labels = given.index.append(rest.index)
            columns[name] = concatenate([given, rest]).set_axis(labels).reindex(original.index)
        return pd.DataFrame(columns, index=original.index)

    def _relabelled(
        self, frames: list[pd.DataFrame], original: pd.DataFrame | None
    ) -> tuple[list[pd.DataFrame], pd.DataFrame | None]:
        """Ids that are row numbers, or that stay as a column, give way to a plain index."""
        ids = (frames[0] if original is None else original).index
        is_numbering = ids.dtype.kind in "iuf" and np.array_equal(
            ids.sort_values(), np.arange(len(ids)) + 1
        )
        if self._key is None or (self._own_key and not is_numbering):
            return frames, original
        order = ids.sort_values() if self._own_key else ids

        def plain(frame: pd.DataFrame) -> pd.DataFrame:
            frame = frame.reindex(order).reset_index(drop=True)
            # An .id that repeats stays as a column, under a name that leaves the layout its own.
            name = next((n for n in ("id", "row_id") if n not in frame), "original_id")
            return frame.rename(columns={".id": name} if isinstance(self._key, list) else {})

        return list(map(plain, frames)), None if original is None else plain(original)


def _ids(block: pd.DataFrame, names: list[Hashable]) -> pd.Index:
    if len(names) == 1:
        return pd.Index(block[names[0]]).rename(None)
    return pd.MultiIndex.from_frame(block[names]).to_flat_index()


def _second_key(blocks: list[pd.DataFrame], key: Any) -> Hashable:
    """Return a column, such as the visit, that tells apart the rows that each id has."""
    first = blocks[0]
    if any(key not in block for block in blocks) or first[key].duplicated(keep=False).mean() < 0.5:
        return None
    complete = [name for name in first if all(name in b and not b[name].hasnans for b in blocks)]
    for name in sorted(complete, key=lambda name: first[name].nunique()):
        ids = _ids(first, [key, name])
        if ids.is_unique and all(_ids(block, [key, name]).isin(ids).all() for block in blocks):
            return name
    return None


def _telling_column(blocks: list[pd.DataFrame]) -> Hashable:
    """With no id named, a column that shows that the blocks' rows are in different orders."""
    first = blocks[0]
    for name, column in first.items():
        if column.is_unique and not column.hasnans and all(name in block for block in blocks):
            others = [block[name] for block in blocks[1:]]
            same_set = all(
                len(o) == len(column) and o.is_unique and o.isin(column).all() for o in others
            )
            by_chance = len(column) <= 10 and column.dtype.kind == "f"
            if (
                same_set
                and not by_chance
                and any((o.to_numpy() != column.to_numpy()).any() for o in others)
            ):
                return name
    return None


def _is_completed(first: pd.DataFrame, others: list[pd.DataFrame]) -> bool:
    """Some writers number completed sets from 0. An original has holes that the others fill."""
    others = [other.reindex(index=first.index, columns=first.columns) for other in others]
    filled = any((first.isna() & other.notna()).any(axis=None) for other in others)
    return not filled and not all(first.equals(other) for other in others)
