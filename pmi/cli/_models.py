"""The imputer and the analyses that the options of `pmi impute` stand for."""

import re
from typing import TYPE_CHECKING, Any

import pmi
from pmi._errors import check_choice
from pmi.cli._logic import read_level

if TYPE_CHECKING:
    import pandas as pd

# By model: its class, and each of its arguments with the option that gives it.
_MODELS: dict[str, tuple[str, dict[str, str]]] = {
    "normal": ("Normal", {"sampler": "--sampler", "ridge": "--ridge"}),
    "latent": ("Latent", {"copula": "--copula", "transform": "--log"}),
    "categorical": ("Categorical", {}),
    "reference-based": (
        "ReferenceBased",
        {
            "visits": "--visit",
            "arm": "--arm",
            "reference": "--reference",
            "strategy": "--strategy",
            "covariance": "--covariance",
            "event": "--event",
        },
    ),
}


def imputer(name: str, table: "pd.DataFrame", **options: Any) -> Any:
    given = {option: value for option, value in options.items() if value is not None}
    owners = {
        flag: model
        for model, (_, own) in _MODELS.items()
        for key, flag in own.items()
        if key in given
    }
    if file := re.fullmatch(r"(.+\.py)(?::(\w+))?", name):
        if given:
            raise pmi.PmiError(f"{', '.join(owners)} do not apply to a model file. Remove them.")
        return pmi.imputers.Custom.from_file(file[1], file[2] or "model")
    check_choice("--model", name, ("auto", *_MODELS, "FILE.py"))
    if not (named := {name, *owners.values()} - {"auto"}):
        return None
    if len(named) > 1:
        belonging = ", and ".join(f"{flag} to --model {model}" for flag, model in owners.items())
        raise pmi.PmiError(
            f"{belonging.replace(' to ', ' belongs to ', 1)}. Give the options of one model."
        )
    if (name := named.pop()) == "reference-based":
        if not {"visits", "arm", "reference"} <= given.keys():
            raise pmi.PmiError("A reference-based model needs --visit, --arm and --reference.")
        given["reference"] = read_level(given["reference"], table, given["arm"])
    return getattr(pmi.imputers, _MODELS[name][0])(**given)


def analyses(formulas: list[str], families: list[str], weights: str | None) -> dict[str, Any]:
    """Return the arguments of `pmi.impute`. One family serves all the formulas."""
    if len(families) <= 1:
        family = families[0] if families else None
        return {"analysis": formulas or None, "family": family, "weights": weights}
    if len(families) != len(formulas):
        raise pmi.PmiError("Give --family once, or once for each --analysis, in the same order.")
    from pmi.analyses._catalogue import from_formula

    pairs = zip(formulas, families, strict=True)
    return {"analysis": [from_formula(formula, family, weights) for formula, family in pairs]}
