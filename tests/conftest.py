import random
import sys

import pytest


@pytest.fixture(autouse=True)
def _repeatable_entropy(request, monkeypatch):
    """A call without a seed draws one from the test's name, so no test passes or fails by luck."""
    stream = random.Random(request.node.nodeid)
    monkeypatch.setattr("numpy.random.bit_generator.randbits", stream.getrandbits)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
