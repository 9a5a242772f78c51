"""Read imputations that other software made."""

import pandas as pd

from pmi._errors import PmiError, counted, listing, warn
from pmi._files import readable
from pmi._typing import PathLike
from pmi.data._columns import check_table
from pmi.data._frames import INFERRED_NOTE
from pmi.data._imputations import Imputations
from pmi.io._store import is_store, load
from pmi.io._tables import read_table


def read_imputations(source: PathLike | pd.DataFrame) -> Imputations:
    """Read mice's long layout, from a CSV file or a DataFrame; or a file saved by pmi.

    `.imp` numbers the blocks, and block 0, if present, is the incomplete table. Rows are matched
    by `.id`, which becomes the index unless it is just the row number.
    """
    if isinstance(source, pd.DataFrame):
        return _from_long(check_table(source), "The table")
    path = readable(source)
    if is_store(path) or path.suffix == ".nc":
        return load(path)
    return _from_long(read_table(path), str(path))


def _from_long(long: pd.DataFrame, what: str) -> Imputations:
    if ".imp" not in long:
        raise PmiError(
            f"{what} has no '.imp' column, so it does not hold imputations in mice's long layout. "
            "In R, write complete(imp, 'long', include = TRUE). If it is an incomplete table, "
            "impute it first."
        )
    numbers = pd.to_numeric(long[".imp"].astype(object), errors="coerce")
    if len(bad := long[".imp"][~((numbers >= 0) & (numbers % 1 == 0)).to_numpy()]):
        raise PmiError(
            f"'.imp' must number the imputations 0, 1, 2 and so on, but holds "
            f"{listing(bad.unique())}. Mend those rows."
        )
    groups = long.drop(columns=".imp").groupby(numbers.to_numpy(dtype=int))
    blocks = {number: _indexed(block, number) for number, block in groups}
    _check_same_rows(blocks)
    if absent := sorted(set(range(1, min(max(blocks), 10_000))) - set(blocks)):
        warn(f"{what} has no block .imp = {listing(absent)}. The blocks that it has are used.")

    original = blocks.get(0)
    if original is not None and len(blocks) == 1:
        raise PmiError(f"{what} holds only block .imp = 0. Export the imputations along with it.")
    if original is not None and _is_completed(original, [*blocks.values()][1:]):
        warn("Block .imp = 0 has no cell that the others fill in, so it is read as an imputation.")
        original = None
    frames = [block for block in blocks.values() if block is not original]
    imputations = Imputations.from_frames(frames, original)
    if original is None:
        warn(INFERRED_NOTE)
    return imputations


def _indexed(block: pd.DataFrame, number: int) -> pd.DataFrame:
    if ".id" not in block:
        return block.reset_index(drop=True)
    ids = block[".id"]
    if len(bad := ids[ids.duplicated() | ids.isna()]):
        raise PmiError(
            f"In block .imp = {number}, '.id' is repeated or missing: {listing(bad.unique())}. "
            "Each block needs every id once."
        )
    return block.set_index(".id").rename_axis(None)


def _check_same_rows(blocks: dict[int, pd.DataFrame]) -> None:
    """Also puts blocks whose ids are the row numbers in that order, under a default index."""
    usual = pd.Series([len(block) for block in blocks.values()]).mode().max()
    model, ids = next((n, block.index) for n, block in blocks.items() if len(block) == usual)
    for number, block in blocks.items():
        if len(block) != usual:
            raise PmiError(
                f"Block .imp = {number} has {counted(len(block), 'row')}, but block {model} has "
                f"{usual:,}. Every block must hold the same rows: export the file again."
            )
        if len(strangers := block.index.difference(ids, sort=False)):
            raise PmiError(
                f"Block .imp = {number} has '.id' {listing(strangers)}, which block {model} lacks. "
                "Every block must hold the same ids."
            )
    if ids.dtype.kind in "iu" and ids.min() == 1 and ids.max() == usual:
        for number, block in blocks.items():
            blocks[number] = block.sort_index().reset_index(drop=True)


def _is_completed(first: pd.DataFrame, others: list[pd.DataFrame]) -> bool:
    """Some writers number completed sets from 0. An original has holes that the others fill."""
    others = [other.reindex(first.index) for other in others]
    filled = any((first.isna() & other.notna()).any(axis=None) for other in others)
    return not filled and not all(first.equals(other) for other in others)
