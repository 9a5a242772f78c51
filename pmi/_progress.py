"""A progress bar, with the time left, on standard error."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress


def progress_bar(wanted: bool | None) -> "Progress":
    """The default is to show it on a terminal only."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    shown = sys.stderr.isatty() if wanted is None else wanted
    # A description may hold a column's name, which must not be read as markup.
    description = TextColumn("{task.description}", markup=False)
    columns = description, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), "left"
    return Progress(*columns, console=Console(stderr=True), transient=True, disable=not shown)
