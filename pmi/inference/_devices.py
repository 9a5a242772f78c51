"""`pmi.stacked_test`: SMI, D4 and D2 from any function of a DataFrame."""

import functools
import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pmi._errors import PmiError, check_count, warn
from pmi._parallel import Workers
from pmi.data._columns import check_columns
from pmi.data._imputations import Imputations, contents_of
from pmi.inference import _binding, _device_checks, _methods
from pmi.inference._evidence import Evidence
from pmi.inference._selection._corrected_ratio import CorrectedRatio
from pmi.inference._test_result import TestResult
from pmi.rules._stacked import Device, Stack


class UndefinedStatistic(PmiError):
    """A device gave NaN or infinity, as it may for a hypothesis outside the parameter space."""


class Stacker:
    """Builds the DataFrame of a stack, keeping the clusters of its members apart."""

    def __init__(self, imputations: Imputations, cluster: str | None, stratum: str | None) -> None:
        self.contents = contents_of(imputations)
        _binding.check_several(self.contents.m)
        self._cluster, self._stratum = cluster, stratum
        check_columns([] if cluster is None else [cluster], self.contents.table.columns, "cluster")
        if stratum is not None and stratum in self.contents.table:
            raise PmiError(f"stratum={stratum!r} is a column already. Choose a new name.")

    def __call__(self, stack: Stack) -> pd.DataFrame:
        frame = self.contents.stack(stack)
        member = np.repeat(np.arange(len(stack)), len(self.contents.table))
        if self._cluster is not None:
            codes, levels = pd.factorize(frame[self._cluster])
            if (codes < 0).any():
                raise PmiError(f"The cluster {self._cluster!r} has missing cells. Fill them in.")
            frame[self._cluster] = codes + member * len(levels)
        if self._stratum is not None:
            frame[self._stratum] = member + 1
        return frame


class DeviceEvidence(Evidence):
    def __init__(
        self,
        stacker: Stacker,
        device: Callable[[pd.DataFrame], Any],
        k: int,
        log_likelihood: Callable[[pd.DataFrame], Any] | None = None,
        parameters: int | None = None,
    ) -> None:
        if not callable(device):
            raise PmiError("device must be a function from a DataFrame to a chi-square statistic.")
        self.k, self.m = check_count("k", k, 1), stacker.contents.m
        self.label, self.varies = "the given device", bool(stacker.contents.cells)
        self._stacker, self._given = stacker, device
        self._values: dict[Stack, float] = {}
        self._log_likelihood, self._parameters = log_likelihood, parameters

    def _device(self, stack: Stack) -> float:
        if stack not in self._values:
            self._values[stack] = self._chi_square(self._given, stack)
        return self._values[stack]

    def prefetch(self, run: Callable[[Evidence], object], workers: Workers) -> None:
        """Evaluate on the workers every stack that `run` asks for in a rehearsal."""
        rehearsal = _Rehearsal(self.k, self.m)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            run(rehearsal)
        wanted = sorted(rehearsal.asked - set(self._values)) if self.varies else []
        self._values |= workers.run(functools.partial(self._chi_square, self._given), wanted)

    def _averaged(self, function: Callable[[pd.DataFrame], Any], stack: Stack) -> float:
        stack = stack if self.varies else (0,)
        where = f"imputation {stack[0] + 1}" if len(stack) == 1 else f"a stack of {len(stack)}"
        frame = self._stacker(stack)
        try:
            value = function(frame)
        except Exception as error:
            raise PmiError(
                f"The function failed on {where} with {type(error).__name__}: {error}. It must "
                "work on a table with any number of rows."
            ) from error
        if isinstance(value, TestResult | CorrectedRatio):
            raise PmiError(
                "The function returned a result that allows for imputation already, which would "
                "then count twice. Return a complete-data statistic."
            )
        try:
            number = float(np.asarray(getattr(value, "statistic", value)).item())
        except (TypeError, ValueError) as error:
            raise PmiError(
                f"The function returned a {type(value).__name__}. Return the statistic alone."
            ) from error
        if not math.isfinite(number):
            raise UndefinedStatistic(f"The function gave {number} on {where}. Mend that case.")
        if len(stack) == 1:
            _device_checks.check_reported(value, number, self.k)
        return number / len(stack)

    def _chi_square(self, device: Callable[[pd.DataFrame], Any], stack: Stack) -> float:
        value = self._averaged(device, stack)
        if value < -1e-6:
            raise PmiError(
                f"The device gave {value * len(stack):.3g}, but a chi-square is never "
                "negative. For a z statistic, return its square."
            )
        return max(value, 0.0)

    def describe(self, statistic: str | None) -> str:
        return "chi-square"

    def device(self, statistic: str | None) -> Device:
        if statistic == "wald":
            raise PmiError("A device has no covariance. Use method='smi', 'd4' or 'd2'.")
        return self._device

    def full_model_gap(self) -> tuple[float, int]:
        if self._log_likelihood is None or self._parameters is None:
            raise PmiError("The robust r needs log_likelihood= and parameters=. Give both.")
        separate = [self._averaged(self._log_likelihood, (i,)) for i in range(self.m)]
        common = self._averaged(self._log_likelihood, tuple(range(self.m)))
        gap = 2 * float(np.mean(np.subtract(separate, common)))
        if gap < -1e-6 - 1e-9 * abs(common):
            raise PmiError(
                "The stack fits better than its members do apart, so log_likelihood= does not "
                "return a maximised log-likelihood. Check its sign and its convergence."
            )
        return max(gap, 0.0), check_count("parameters", self._parameters, self.k)


class _Rehearsal(Evidence):
    """Answers as would a mean with estimates 0, 1/m, 2/m and so on, and notes what was asked."""

    def __init__(self, k: int, m: int) -> None:
        self.k, self.m, self.label = k, m, ""
        self.asked: set[Stack] = set()

    def describe(self, statistic: str | None) -> str:
        return ""

    def device(self, statistic: str | None) -> Device:
        return self._answer

    def _answer(self, stack: Stack) -> float:
        self.asked.add(stack)
        return float(1 + np.mean(stack) / self.m) ** 2

    def full_model_gap(self) -> tuple[float, int]:
        return 1.0, self.k


def stacked_test(
    imputations: Imputations,
    device: Callable[[pd.DataFrame], Any],
    k: int,
    *,
    method: str = "smi",
    cluster: str | None = None,
    stratum: str | None = None,
    log_likelihood: Callable[[pd.DataFrame], Any] | None = None,
    parameters: int | None = None,
    n_jobs: int = 1,
    executor: Executor | None = None,
    **options: Unpack[_methods.Options],
) -> TestResult:
    """Test with any complete-data Wald, likelihood-ratio or score statistic.

    Parameters
    ----------
    device
        A function from a DataFrame to a chi-square statistic on `k` degrees of freedom. It is
        given completed tables, and several of them one below the other, so it must have no
        continuity correction.
    method
        "smi", "d4", "d2" or "median-p", with the options of `pmi.nested_test`. D4 needs a
        likelihood ratio. When k > 1 the shrunk spectrum calls the device on all pairs.
    cluster
        A column of cluster ids, which is renumbered so that stacked tables share no cluster.
    stratum
        The name of a column to add, which numbers the stacked tables: stratify a Cox model by it,
        or split a time series on it.
    log_likelihood, parameters
        For D4's robust r: a function that gives the full model's maximised log-likelihood, and
        its number of parameters. Without them D4 uses riv="positive".
    n_jobs, executor
        Where to run the device, as for `pmi.validate`.
    """
    _binding.refuse_options(
        "pmi.nested_test; a device is its own", statistic=options.get("statistic")
    )
    if method == "d4" and options.get("riv") is None and log_likelihood is None:
        options["riv"] = "positive"
    if method != "d4" or options.get("riv") not in (None, "robust"):
        _binding.refuse_options("robust D4", log_likelihood=log_likelihood, parameters=parameters)
    run = _methods.choose(method, options)
    stacker = Stacker(imputations, cluster, stratum)
    evidence = DeviceEvidence(stacker, device, k, log_likelihood, parameters)
    is_stacked = method not in ("d2", "median-p")
    doubts = _device_checks.check_scaling(evidence.device(None), evidence.m) if is_stacked else []
    if (workers := Workers(n_jobs, executor)).parallel:
        evidence.prefetch(run, workers)
    if is_stacked and log_likelihood is None and not doubts:
        doubts = _device_checks.check_riv(evidence.device(None), evidence.k, evidence.m)
    evidence.notes = tuple(doubts)
    for doubt in doubts:
        warn(doubt)
    return run(evidence)
