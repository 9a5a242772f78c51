"""The public wrapper of a function that builds a PyMC model from a table."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pmi._errors import PmiError
from pmi._typing import PathLike
from pmi.imputers._own_model._declaration import Declaration, declare
from pmi.imputers._own_model._user_code import read_definition, reporting

if TYPE_CHECKING:
    import pymc as pm

type OfTable[T] = T | Callable[[pd.DataFrame], T] | None


@dataclass(frozen=True)
class Custom:
    """An imputer of your own: `function(table)` returns a `pm.Model` of the incomplete table.

    Pass columns with their NaNs as `observed=`, and PyMC treats the missing cells as unknowns.
    `pmi.impute` wraps a bare function in this class.

    Parameters
    ----------
    variables
        By column, the variable that holds it on the table's scale: whole, or its missing cells
        in row order. A tuple of columns maps to a variable with one column for each. A column
        that is left out maps to the variable of its own name.
    terms
        The columns and products that the model conditions on, as in `["x", ("x", "z")]` or
        `"x + x:z"`, with `"log(y)"` for a column on the log scale. Like `variables`, it may be a
        function of the table.
    cluster
        The column that labels the model's clusters.
    target_accept
        NUTS's acceptance rate. Raise it if there are divergences.
    """

    function: Callable[[pd.DataFrame], "pm.Model"]
    _: KW_ONLY
    variables: OfTable[Mapping[Any, str]] = None
    terms: OfTable[Iterable[Any]] = None
    cluster: Hashable = None
    target_accept: float = 0.9

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, type):
            raise PmiError(
                "A model of your own is a function that takes the table and returns a pm.Model, "
                f"not a {type(self.function).__name__}. Define it as `def model(table):`."
            )
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise PmiError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")

    @staticmethod
    def from_file(path: PathLike, name: str = "model") -> "Custom":
        """Run a Python file, and take the function or `Custom` that it calls `name`."""
        found: Any = read_definition(path, name)
        return found if isinstance(found, Custom) else Custom(found)

    def build(self, table: pd.DataFrame) -> "pm.Model":
        """The PyMC model of `table`."""
        import pymc as pm

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
            # PyMC casts the NaNs of a discrete variable to integers, under their mask.
            warnings.filterwarnings("ignore", "invalid value encountered in cast", module="pymc")
            warnings.filterwarnings("ignore", "invalid value encountered in cast", module="numpy")
            model = _call(self.function, table, "The model function")
        if not isinstance(model, pm.Model):
            raise PmiError(
                f"The model function returned a {type(model).__name__}. End it with "
                "`return model`, after the block `with pm.Model() as model:`."
            )
        return model

    def _declare(self, table: pd.DataFrame) -> Declaration:
        variables, terms = (
            _call(given, table, f"The function given as {name}") if callable(given) else given
            for name, given in (("variables", self.variables), ("terms", self.terms))
        )
        return declare(table, variables, terms, self.cluster)

    def _options(self) -> dict[str, Any]:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return {"function": name, "target_accept": self.target_accept}


def _call(function: Callable[[pd.DataFrame], Any], table: pd.DataFrame, what: str) -> Any:
    code = getattr(getattr(function, "func", function), "__code__", None)
    with reporting(what, code and code.co_filename):
        return function(table.copy())
