"""A paragraph for a paper: the missing data, the imputer, the checks and the versions."""

from collections.abc import Iterable, Sequence

import pandas as pd

from pmi._errors import counted
from pmi._results import format_share
from pmi._version import __version__
from pmi.analyses._protocol import BoundAnalysis
from pmi.data._contents import Contents
from pmi.data._provenance import Provenance
from pmi.diagnostics import _findings as f
from pmi.diagnostics._checklist import by_check
from pmi.diagnostics._findings import Finding
from pmi.inference._term_check import imputed_columns, imputed_rows

_MOST_COLUMNS = 8
_MODELS = {
    "Normal": "a Bayesian multivariate normal model",
    "Categorical": "a Bayesian saturated multinomial model",
    "Latent": "a Bayesian joint model of latent normal regressions",
    "Multilevel": "a Bayesian two-level joint model of latent normal regressions",
    "ReferenceBased": "a Bayesian multivariate normal model for reference-based imputation",
}
_OWN_MODEL = "a Bayesian model written in PyMC [describe it]"
# What each check looked at.
_CHECKED = {
    "bias": "the estimates under a richer imputation model",
    "terms": "the imputation model's terms",
    "replicated": "posterior predictive replicates of the estimates",
    "variance": "Rubin's variance against an infinitesimal jackknife",
    "standard errors": "the standard errors under the richer model",
    "imputed rows": "the estimates in complete against imputed rows",
    "convergence": "the convergence of the chains",
    "autocorrelation": "the independence of the imputations",
    "variation": "the variation between imputations",
    "parameter draws": "the propagation of parameter uncertainty",
    "loo": "influential rows",
    "loo-pit": "leave-one-out calibration",
    "propensity": "imputed against observed values given the response propensity",
    "values": "impossible values",
    "relations": "relations among the variables",
}


def methods_paragraph(
    contents: Contents, model: BoundAnalysis | None, findings: Sequence[Finding], bias: pd.DataFrame
) -> str:
    if not contents.cells:
        return f"No value of the {counted(len(contents.table), 'row')} was imputed."
    sentences = [
        *_missingness(contents, model),
        *_imputer(contents),
        *_analysis(model),
        *_checks(findings, bias if model else bias.iloc[:0]),
        _versions(contents.provenance),
    ]
    return " ".join(sentences)


def _joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _missingness(contents: Contents, model: BoundAnalysis | None) -> Iterable[str]:
    table = contents.table
    if contents.provenance.mask_inferred:
        yield "[These counts are of the values that differ between the imputations.]"
    drawn = [name for name in contents.cells if name not in contents.provenance.derived]
    is_incomplete = table.drop(columns=list(contents.provenance.derived)).isna().any(axis=1)
    yield (
        f"Of {counted(len(table), 'row')}, {is_incomplete.sum():,} "
        f"({format_share(is_incomplete.mean())}) had a missing value."
    )
    if model is not None and model.parts() is not None:
        rows = imputed_rows(contents, model)
        yield (
            f"A variable of the analysis was imputed in {counted(int(rows.sum()), 'row')} "
            f"({format_share(rows.mean())})."
        )
        drawn = [name for name in drawn if name in imputed_columns(contents, model)]
    counts = {name: len(contents.cells[name].rows) for name in drawn}
    ranked = sorted(counts, key=lambda name: -counts[name])
    parts = [
        f"{name} in {counts[name]:,} ({format_share(counts[name] / len(table))})"
        for name in ranked[:_MOST_COLUMNS]
    ]
    if len(ranked) > _MOST_COLUMNS:
        parts.append(f"{counted(len(ranked) - _MOST_COLUMNS, 'other variable')} in no more")
    if parts:
        tied = contents.provenance.declared.tied if contents.provenance.declared else ()
        deduced = ", or deduced from other variables," if set(map(str, drawn)) & set(tied) else ""
        yield f"We imputed{deduced} {_joined(parts)}."


def _imputer(contents: Contents) -> Iterable[str]:
    provenance, made = contents.provenance, f"We made {counted(contents.m, 'imputation')}"
    assumption = "assuming that the data were missing at random"
    if provenance.departs:
        assumption = "with a departure from missing at random [state it]"
    if (imputer := provenance.imputer) is None:
        yield f"{made} with [the program, its version and its model], {assumption}."
        return
    if not imputer.is_built_in and not provenance.departs:
        assumption += " [unless the model says otherwise]"
    columns = counted(len(provenance.modelled or ()), "variable")
    yield f"{made} from {_MODELS.get(imputer.name, _OWN_MODEL)} of {columns}, {assumption}."
    if imputer.formulas:
        yield f"The model was built around the analysis {_joined(imputer.formulas)}."
    if (declared := provenance.declared) is not None:
        if declared.cluster is not None:
            yield f"It had random effects for {declared.cluster}."
        if imputer.name == "Latent" and imputer.options.get("curves", True) and provenance.plan:
            yield "Curves and two-way interactions were selected by score tests."
    if (run := provenance.convergence) is not None:
        outcome = "met" if run.converged else "did not meet"
        yield (
            f"The sampler ran {counted(run.chains, 'chain')} of {run.sweeps:,} iterations, which "
            f"{outcome} its convergence criteria (largest R-hat {run.rhat:.2f}, smallest effective "
            f"sample size {run.ess_bulk:.0f})."
        )


def _analysis(model: BoundAnalysis | None) -> Iterable[str]:
    if model is not None:
        yield f"We fitted {model.label} to each completed table, and pooled by Rubin's rules."


def _checks(findings: Sequence[Finding], bias: pd.DataFrame) -> Iterable[str]:
    statuses = {name: status for name, (status, _) in by_check(findings).items()}
    if ran := [_CHECKED[name] for name, status in statuses.items() if status != "not checked"]:
        yield f"We checked {_joined(ran)}."
    if len(bias):
        worst = bias.bias_in_se.abs().idxmax()
        changing = bias.index[bias.conclusion_changes]
        yield (
            "Against the richer model, the imputation model's estimated bias was at most "
            f"{abs(bias.bias_in_se[worst]):.2f} standard errors ({worst}), which would change "
            + (f"the conclusion on {_joined(changing)}." if len(changing) else "no conclusion.")
        )
    for status, verb in (("fail", "failed"), ("warn", "raised a warning")):
        if names := [_CHECKED[name] for name, own in statuses.items() if own == status]:
            yield f"The check{'s' if len(names) > 1 else ''} of {_joined(names)} {verb}."
    if ran and not set(statuses.values()) & set(f.FAULTS):
        is_noted = "note" in statuses.values()
        yield f"None found a fault{' that affects these results' if is_noted else ''}."
    if left := [_CHECKED[name] for name, status in statuses.items() if status == "not checked"]:
        yield f"We did not check {_joined(left)}."


def _versions(provenance: Provenance) -> str:
    if not (versions := provenance.versions):
        return f"The checks used pmi {__version__}."
    names = {"python": "Python", "numpy": "NumPy", "arviz": "ArviZ"}
    is_compiled = (
        provenance.is_built_in and getattr(provenance.convergence, "sampler", "") != "nuts"
    )
    names |= {"numba": "Numba"} if is_compiled else {"pymc": "PyMC"}
    libraries = ", ".join(
        f"{text} {versions[key]}" for key, text in names.items() if key in versions
    )
    return f"Imputation used pmi {versions['pmi']} ({libraries}), and the checks pmi {__version__}."
