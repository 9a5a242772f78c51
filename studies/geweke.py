"""Geweke's test of every factor, with five times the replications that `make test` has."""

import os
import sys

import pytest

from studies._harness import runs

if __name__ == "__main__":
    os.environ["GEWEKE_REPLICATIONS"] = str(runs(3000))
    sys.exit(pytest.main(["-q", "tests/imputers/test_factors.py", "-k", "joint_distribution"]))
