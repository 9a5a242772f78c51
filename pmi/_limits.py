"""Sizes far above real use, which are refused before memory is spent. docs/files.md lists them."""

from pmi._errors import PmiError

COLUMNS_READ = 20_000
PREDICTORS = 2_000
INCOMPLETE_COLUMNS = 1_000
TERMS = 5_000
IMPUTATIONS = 100_000
CELLS = 1_000_000_000


def check(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise PmiError(f"{what} {count:,}, above the limit of {limit:,}. {remedy}")


def check_columns_read(count: int, path: object) -> None:
    check(
        count, COLUMNS_READ, f"The columns of {path} number", "Check its delimiter and line ends."
    )


def check_completed_cells(count: int) -> None:
    remedy = "Work on one completed table at a time, or keep them in a .nc file or a CSV export."
    check(count, CELLS, "The cells of all the completed tables number", remedy)
