"""Bayesian multiple imputation: impute, store in xarray, pool and test.

The names in `__all__`, here and in the modules that it lists, are the public interface.
They are imported on first use, so that `import pmi` is quick and leaves PyMC unimported.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from pmi._errors import PmiError as PmiError
from pmi._errors import PmiWarning as PmiWarning
from pmi._version import __version__ as __version__

_MODULES = ("analyses", "datasets", "imputers")
_HOMES = {
    "Checklist": "diagnostics._checklist",
    "ConfidenceRegion": "inference._inversion",
    "CorrectedRatio": "inference._selection._corrected_ratio",
    "Diagnosis": "diagnostics._diagnosis",
    "ExactNormal": "inference._selection._exact_normal",
    "Imputations": "data._imputations",
    "Inspection": "diagnostics._inspect",
    "MissingInformation": "inference._missing_information",
    "ModelComparison": "inference._selection._compare",
    "PValueFunction": "inference._inversion",
    "Pooled": "inference._pooled",
    "Scenario": "validation._scenario",
    "Selection": "inference._selection._select",
    "Table": "_results",
    "TestResult": "inference._test_result",
    "Validation": "validation._validation",
    "ampute": "validation._ampute",
    "anova": "inference._anova",
    "check_release": "validation._release",
    "compare": "inference._selection._compare",
    "corrected_likelihood_ratio": "inference._selection._corrected_ratio",
    "diagnose": "diagnostics._diagnose",
    "equal_odds_test": "inference._equal_odds",
    "exact_normal": "inference._selection._exact_normal",
    "export": "io._export",
    "from_pymc": "imputers._own_model._from_pymc",
    "impute": "imputers._impute",
    "impute_new": "imputers._new_rows",
    "inspect": "diagnostics._inspect",
    "load": "io._store",
    "median_p": "inference._bare_statistics",
    "missing_information": "inference._missing_information",
    "nested_test": "inference._nested_test",
    "plot_missingness": "report._table_plots",
    "pool": "inference._pool",
    "pool_estimates": "inference._pool",
    "pool_statistics": "inference._bare_statistics",
    "predict": "inference._predict",
    "pvalue_function": "inference._inversion",
    "r_squared": "inference._predict",
    "read_imputations": "io._layouts",
    "read_table": "io._tables",
    "select": "inference._selection._select",
    "stacked_test": "inference._devices",
    "tipping_point": "inference._tipping_point",
    "TippingPoint": "inference._tipping_point",
    "validate": "validation._validate",
}
__all__ = ["PmiError", "PmiWarning", "__version__"]
__all__ += [*_MODULES, *_HOMES]

if _TYPE_CHECKING:
    from pmi import analyses as analyses
    from pmi import datasets as datasets
    from pmi import imputers as imputers
    from pmi._results import Table as Table
    from pmi.data._imputations import Imputations as Imputations
    from pmi.diagnostics._checklist import Checklist as Checklist
    from pmi.diagnostics._diagnose import diagnose as diagnose
    from pmi.diagnostics._diagnosis import Diagnosis as Diagnosis
    from pmi.diagnostics._inspect import Inspection as Inspection
    from pmi.diagnostics._inspect import inspect as inspect
    from pmi.imputers._impute import impute as impute
    from pmi.imputers._new_rows import impute_new as impute_new
    from pmi.imputers._own_model._from_pymc import from_pymc as from_pymc
    from pmi.inference._anova import anova as anova
    from pmi.inference._bare_statistics import median_p as median_p
    from pmi.inference._bare_statistics import pool_statistics as pool_statistics
    from pmi.inference._devices import stacked_test as stacked_test
    from pmi.inference._equal_odds import equal_odds_test as equal_odds_test
    from pmi.inference._inversion import ConfidenceRegion as ConfidenceRegion
    from pmi.inference._inversion import PValueFunction as PValueFunction
    from pmi.inference._inversion import pvalue_function as pvalue_function
    from pmi.inference._missing_information import MissingInformation as MissingInformation
    from pmi.inference._missing_information import missing_information as missing_information
    from pmi.inference._nested_test import nested_test as nested_test
    from pmi.inference._pool import pool as pool
    from pmi.inference._pool import pool_estimates as pool_estimates
    from pmi.inference._pooled import Pooled as Pooled
    from pmi.inference._predict import predict as predict
    from pmi.inference._predict import r_squared as r_squared
    from pmi.inference._selection._compare import ModelComparison as ModelComparison
    from pmi.inference._selection._compare import compare as compare
    from pmi.inference._selection._corrected_ratio import CorrectedRatio as CorrectedRatio
    from pmi.inference._selection._corrected_ratio import (
        corrected_likelihood_ratio as corrected_likelihood_ratio,
    )
    from pmi.inference._selection._exact_normal import ExactNormal as ExactNormal
    from pmi.inference._selection._exact_normal import exact_normal as exact_normal
    from pmi.inference._selection._select import Selection as Selection
    from pmi.inference._selection._select import select as select
    from pmi.inference._test_result import TestResult as TestResult
    from pmi.inference._tipping_point import TippingPoint as TippingPoint
    from pmi.inference._tipping_point import tipping_point as tipping_point
    from pmi.io._export import export as export
    from pmi.io._layouts import read_imputations as read_imputations
    from pmi.io._store import load as load
    from pmi.io._tables import read_table as read_table
    from pmi.report._table_plots import plot_missingness as plot_missingness
    from pmi.validation._ampute import ampute as ampute
    from pmi.validation._release import check_release as check_release
    from pmi.validation._scenario import Scenario as Scenario
    from pmi.validation._validate import validate as validate
    from pmi.validation._validation import Validation as Validation
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f"pmi.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"pmi.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'pmi' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)
