import pytest

import pmi


@pytest.mark.parametrize(
    ("name", "shape", "missing"),
    [("airquality", (153, 6), 44), ("care_survival", (970, 3), 255), ("nhanes2", (25, 4), 27)],
)
def test_each_data_set_has_its_published_size_and_its_credit(name, shape, missing):
    table = pmi.datasets.load(name)
    assert (table.shape, table.isna().sum().sum()) == (shape, missing)
    assert name in pmi.datasets.names()
    assert "Terms:" in pmi.datasets.describe(name)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(pmi.PmiError, match="Did you mean 'airquality'"):
        pmi.datasets.load("AirQualty")
