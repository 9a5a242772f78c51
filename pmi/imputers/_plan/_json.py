"""A plan as JSON, and back. Only the classes that are listed here are ever built from a file."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmi.data import _json_values
from pmi.data._provenance import Declared
from pmi.imputers._families import FAMILIES
from pmi.imputers._logic import _logic, _relations, _rules
from pmi.imputers._plan import _events, _margins, _plan, _predictors, _scales
from pmi.imputers._plan._formula_terms import FormulaTerms

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for module in (_events, _logic, _margins, _plan, _predictors, _relations, _rules, _scales)
    for kind in (*vars(module).values(), *FAMILIES.values(), Declared, FormulaTerms)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind)
}


def encode(value: Any) -> Any:
    """A field that has its default is left out."""
    if type(value) in _CLASSES.values():
        fields = {"type": type(value).__name__}
        for field in dataclasses.fields(value):
            content = getattr(value, field.name)
            if field.default is dataclasses.MISSING or content != field.default:
                fields[field.name] = encode(content)
        return fields
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, Mapping):
        return {"pairs": encode(list(value.items()))}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    try:
        return _json_values.encode(value)
    except TypeError:  # Such a level serves in memory. Saving refuses its column, by name.
        return value


def decode(value: Any) -> Any:
    match value:
        case list():
            return tuple(decode(item) for item in value)
        case {"type": name, **fields}:
            return _CLASSES[name](**{str(key): decode(content) for key, content in fields.items()})
        case {"array": numbers}:
            return np.array(numbers, dtype=float)
        case {"pairs": pairs}:
            return dict(decode(pairs))
    return _json_values.decode(value)
