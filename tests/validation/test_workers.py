"""Results do not depend on where the work runs, nor on a worker's death."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pmi
from pmi._parallel import Workers
from tests.support import complete_table, hot_deck


def make_imputer(fuse=None):
    """It draws from the global random state, as some libraries do. Its third call kills it."""

    def imputer(table, m, rng):
        if fuse is not None:
            with fuse.open("a") as file:
                file.write(f"{os.getpid()}\n")
            if fuse.read_text().split()[2:] == [str(os.getpid())]:
                os.kill(os.getpid(), 9)
        noises = np.random.normal(size=(m, *table.shape))  # noqa: NPY002
        return [table.mask(table.isna(), noise) for noise in noises]

    return imputer


def validated(imputer, **options):
    return pmi.validate(imputer, "linear", replications=6, m=3, rng=1, **options).to_dict()


def slope(table):
    fit = np.polyfit(table.x, table.y, 1, cov=True)
    return fit[0], fit[1]


def wald(table):
    estimates, covariance = slope(table)
    return estimates @ np.linalg.solve(covariance, estimates)


def test_threads_and_processes_of_which_one_is_killed(tmp_path):
    expected = validated(make_imputer())
    with ThreadPoolExecutor(3) as threads:
        assert validated(make_imputer(), executor=threads) == expected
    assert validated(make_imputer(tmp_path / "calls"), n_jobs=2) == expected


def test_a_dask_cluster_with_a_worker_killed_midway(tmp_path):
    imp, fuse = hot_deck(complete_table(), ["x"]), tmp_path / "calls"
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, local_directory=tmp_path, **options) as cluster,
        Client(cluster) as client,
    ):
        assert validated(make_imputer(fuse), executor=client.get_executor()) == validated(
            make_imputer()
        )
        assert len(set(fuse.read_text().split())) == 2  # The killed process, and its successor.
        found = pmi.pool(imp, lambda d: np.polyfit(d.x, d.y, 1, cov=True), executor=client)
    np.testing.assert_array_equal(found.summary(), pmi.pool(imp, slope).summary())


def test_a_device_runs_on_the_workers_once_for_each_stack():
    imp, threads_used = hot_deck(complete_table(), ["x"]), []

    class Counting(ThreadPoolExecutor):
        def submit(self, *arguments):
            threads_used.append(1)
            return super().submit(*arguments)

    with Counting(2) as threads:
        assert pmi.stacked_test(imp, wald, 2, executor=threads) == pmi.stacked_test(imp, wald, 2)
        with pytest.raises(pmi.PmiError, match="cannot be fitted to 5 of 5.*ZeroDivisionError"):
            pmi.pool(imp, lambda d: 1 / 0, executor=threads)
        with pytest.raises(pmi.PmiError, match="apply to a function"):
            pmi.pool(imp, "y ~ x", executor=threads)
    # Of the 21 stacks, the checks of the device evaluate 3 here. Then come 5 fits.
    assert len(threads_used) == 18 + 5
    with pytest.raises(pmi.PmiError, match="could not finish"):
        pmi.pool(imp, slope, executor=threads)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="Only Linux sets an affinity.")
def test_all_cores_means_those_that_the_process_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        workers = dict(Workers(-1).run(lambda _: time.sleep(0.3) or os.getpid(), range(6)))
    finally:
        os.sched_setaffinity(0, allowed)
    assert len(set(workers.values())) == 1
