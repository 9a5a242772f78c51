"""The relations that are found among a table's columns, and those that must not be."""

import numpy as np
import pandas as pd
import pytest

import pmi


def measurements(n=150):
    rng = np.random.default_rng(0)
    height = rng.normal(1.7, 0.09, n).round(2)
    return pd.DataFrame(
        {
            "m": height,
            "kg": (25 * height**2 * rng.lognormal(0, 0.15, n)).round(1),
            "a": 1.0 * rng.poisson(20, n),
            "b": 1.0 * rng.poisson(30, n),
            "word": rng.choice(list("pqrs"), n),
        }
    )


def holed(table, share=0.1):
    return table.mask(np.random.default_rng(1).random(table.shape) < share)


DERIVED = {
    "d = kg": lambda t: t.kg,
    "d = 2.20462 * kg": lambda t: t.kg * 2.20462,
    "d = 1.8 * a + 32": lambda t: 1.8 * t.a + 32,
    "d = a + b": lambda t: t.a + t.b,
    "d = 0.5 * a + 0.5 * b": lambda t: (t.a + t.b) / 2,
    "a = b + d": lambda t: t.a - t.b,
    "d = log(kg)": lambda t: np.log(t.kg).round(3),
    "d = a**2": lambda t: t.a**2,
    "d = a * b": lambda t: t.a * t.b,
    "d = kg / m**2": lambda t: (t.kg / t.m**2).round(1),
    "d is kg cut at 60.0, 80.0": lambda t: pd.cut(t.kg, [0, 60, 80, 999], labels=list("xyz")),
    "d is a recoding of word": lambda t: t.word.map({"p": "u", "q": "v", "r": "u", "s": "w"}),
}


@pytest.mark.parametrize("expected", DERIVED)
def test_each_kind_of_relation_is_listed(expected):
    table = measurements(400).assign(d=DERIVED[expected])
    table["d"] = table.d.mask(table.index < 10)
    assert pmi.inspect(holed(table)).relations == (expected,)


@pytest.mark.parametrize("first", [0, 1])
def test_a_one_hot_set_is_found_with_or_without_its_reference_level(first):
    table = pd.get_dummies(measurements(), columns=["word"], dtype=float, drop_first=bool(first))
    members = [name for name in table if name.startswith("word")]
    table.loc[:29, members] = np.nan
    assert pmi.inspect(table).relations == (f"{{{', '.join(members)}}} is a one-hot set",)


def test_one_row_that_breaks_a_relation_rules_it_out():
    table = measurements().assign(d=lambda t: t.a + t.b + 5 * (t.index == 77))
    assert pmi.inspect(table.mask((table.index < 9)[:, None] & (table == table))).relations == ()


def test_a_sum_of_just_the_answered_items_is_no_identity():
    table = measurements()
    table.loc[:19, "a"] = np.nan
    assert pmi.inspect(table.assign(d=table[["a", "b"]].sum(axis=1))).relations == ()


def test_a_cut_does_not_decide_a_level_that_it_has_never_seen():
    vote = np.arange(200) % 4
    table = pd.DataFrame({"vote": vote, "took_part": np.where(vote == 0, np.nan, vote == 3)})
    assert pmi.inspect(table).relations == ()


def test_nothing_is_found_in_small_random_tables():
    rng = np.random.default_rng(2)
    for _ in range(50):
        n, shared = rng.integers(5, 30), rng.normal(size=(30, 1))
        values = rng.normal(shared[:n], 0.5, (n, 8))
        table = pd.DataFrame(np.hstack([values[:, :3].round(1), values[:, 3:5].round()]))
        table = table.join(pd.DataFrame(1.0 * (values[:, 5:] > 0), columns=[5, 6, 7]))
        assert pmi.inspect(table.mask(rng.random(table.shape) < 0.15)).relations == ()


def test_what_is_found_is_printed_and_kept_unless_detect_is_off():
    table = measurements().assign(bmi=lambda t: t.kg / t.m**2)
    table.loc[:19, ["kg", "bmi"]] = np.nan
    imp = pmi.impute(table, m=3, rng=1)
    assert "Found and kept: bmi = kg / m**2" in " ".join(str(imp).split())
    for frame in imp:
        np.testing.assert_allclose(frame.bmi, frame.kg / frame.m**2, rtol=1e-6)
    free = pmi.impute(table, detect=False, m=3, rng=1)[0]
    assert (free.bmi - free.kg / free.m**2).abs().max() > 0.01


def test_a_remainder_stays_above_zero():
    rng = np.random.default_rng(3)
    school, work = rng.integers(8, 21, 200), rng.geometric(0.2, 200) - 1
    table = pd.DataFrame({"school": school, "work": work, "age": school + work + 6}, dtype=float)
    table.loc[:79, ["school", "work"]] = np.nan
    frames = pd.concat(list(pmi.impute(table, m=5, rng=1)))
    assert (frames.age == frames.school + frames.work + 6).all()
    assert frames.work.min() == 0


def test_broken_relations_are_reported_whoever_made_the_imputations():
    complete = measurements().assign(total=lambda t: t.a + t.b)
    table = complete.assign(total=complete.total.mask(complete.index < 20))
    frames = [table.fillna({"total": value}) for value in (47.0, 50.0, 53.0)]
    foreign = pmi.Imputations.from_frames(frames, table)
    rows = pmi.diagnose(foreign, "kg ~ total", skip="bias").summary().query("check == 'relations'")
    assert rows.status.tolist() == ["warn"]
    assert "total = a + b" in rows.evidence.iloc[0]
