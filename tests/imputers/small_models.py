"""A small joint model for each kind of factor and family, with priors that keep its draws tame."""

import dataclasses

import numpy as np
import pandas as pd

import pmi
from pmi.imputers._choosing import Choice
from pmi.imputers._families import Hazards
from pmi.imputers._plan._margins import Numeric
from pmi.imputers._plan._plan import LatentPlan, OutcomePlan, RegressionPrior, TwoLevelPlan
from pmi.imputers._plan._predictors import Number
from pmi.imputers._planning._priors import latent_plan
from pmi.imputers._planning._regressors import Regressions

ROWS = 12


def population(n=240):
    rng = np.random.default_rng(0)
    z, g = rng.normal(size=(9, n)), np.arange(n) % 30
    return pd.DataFrame(
        {
            "g": g,
            "x": z[0],
            "normal": z[1],
            "flag": 1.0 * (z[2] > 0),
            "word": np.array(list("abc"))[np.digitize(z[3], [-0.3, 0.7])],
            "rating": 1.0 + np.digitize(z[4], [-0.8, 0, 0.8]),
            "spend": np.maximum(z[5], 0),
            "change": np.where(np.abs(z[6]) < 0.4, 0, z[6]),
            "count": 1.0 * rng.poisson(2, n),
            "y": z[7],
            "private": 1.0 * (z[8][g] > 0),
            "grade": 1.0 * np.digitize(z[7], [-0.5, 0.2, 1]),
            "size": z[8][g + 30],
            "time": np.minimum(waits := rng.exponential(size=n), 2),
            "status": np.where(waits > 2, 0, rng.integers(3, size=n)) * 1.0,
            "entry": np.minimum(waits, 1) * rng.random(n) * (z[0] > 0),
        }
    )


def plan_for(columns, **options):
    """The first column is complete. The others enter in their order, as their holes increase."""
    table = population()[columns]
    for j, name in enumerate(name for name in columns[1:] if name != "g"):
        lost = table.g == 0 if name in ("private", "size") else table.index < j + 1
        table[name] = table[name].mask(lost)
    plan, _ = Choice(pmi.imputers.Latent(), table, **options).plan(table)
    return plan, table


def tamed(factor, left_out=None):
    """The draws must follow the density exactly, so nothing holds their tails back."""
    if isinstance(factor, TwoLevelPlan):
        return dataclasses.replace(
            factor, rows=factor.rows and tamed(factor.rows), clusters=tamed(factor.clusters)
        )
    if isinstance(factor, OutcomePlan):
        family, random = factor.family, factor.random
        if isinstance(family, Hazards):
            edges, rates = (0.0, 0.3, 1.0, 2.0), ((0.3, 0.5, 0.2),) * len(family.causes)
            family = dataclasses.replace(
                family, edges=edges, prior_rates=rates, prior_events=3.0, scores=(-1, 0, 0.5, 1)
            )
        return dataclasses.replace(
            factor,
            family=family,
            coef_sd=(0.5, *[0.15] * len(factor.coef_sd[1:])),
            random=random and dataclasses.replace(random, prior_sd=0.5),
        )
    assert isinstance(factor, LatentPlan)
    margins = [
        dataclasses.replace(m, tails=(), asymptotes=()) if isinstance(m, Numeric) else m
        for m in factor.margins
    ]
    priors = [
        RegressionPrior(
            0.5 * bool(p.variance_scale),
            0.7 * bool(p.shrinkage),
            p.left_out,
            tuple((k, 0.4) for k, _ in p.nonlinear),
        )
        for p in factor.priors
    ]
    for j, regressors in (left_out or {}).items():
        priors[j] = dataclasses.replace(priors[j], left_out=regressors)
    coef_sd = tuple(np.linspace(0.7, 0.4, len(factor.coef_sd)))
    return dataclasses.replace(
        factor, margins=tuple(margins), priors=tuple(priors), coef_sd=coef_sd
    )


def finished(plan, table, factors=None, share=0.35):
    """Return the tamed plan, a few complete rows, and a mask of the cells to lose."""
    plan = dataclasses.replace(plan, factors=tuple(factors or map(tamed, plan.factors)))
    rows = population().loc[np.arange(ROWS) % 3 + 30 * np.arange(ROWS) % 240, table.columns]
    rows = rows.reset_index(drop=True)
    holes = pd.DataFrame(np.random.default_rng(1).random(rows.shape) < share, columns=rows.columns)
    holes &= table.isna().any()
    for name in {"private", "size"}.intersection(holes if "g" in rows else ()):
        holes[name] = rows.g == 1
    return plan, rows, holes


def by_latents():
    """Every column predicts through its latents, as in format 1 and with clusters."""
    plan, table = plan_for(["x", "flag", "change", "word", "rating", "normal"])
    margins, predictors = plan.factors[0].margins, [Number("x", 0.0, 1.0)]
    block = latent_plan(Regressions(margins, predictors, table), prune=False, shrink=False)
    return finished(plan, table, [tamed(block)])


def by_values():
    return finished(*plan_for(["x", "normal", "word", "change", "rating", "spend", "flag", "y"]))


def sparse():
    """With links left out, the active rows of one regression do not hold those of the next."""
    plan, table = plan_for(["x", "normal", "word", "y", "rating", "change"])
    left_out = {3: (2,), 4: (3, 4), 5: (2, 3, 4, 6)}
    return finished(plan, table, [tamed(plan.factors[0], left_out)])


def with_terms():
    """Curves and interactions of every kind of column, which the population is made to have."""
    table = population(1500)[["x", "change", "normal", "word", "rating", "y", "flag"]]
    is_b = table.word == "b"
    table["normal"] += table.x**2 / 2 + table.x * table.change
    table["y"] += np.abs(table.normal) + (table.rating - 2.5) ** 2 + is_b * table.normal
    table["flag"] = 1.0 * (table.flag + table.y * (table.rating - 2.5) / 3 > 0.5)
    for j, name in enumerate(table.columns[1:]):
        table[name] = table[name].mask(table.index < j + 1)
    plan, _ = Choice(pmi.imputers.Latent(), table).plan(table)
    names = {term.name for term in plan.factors[0].terms}
    assert {"x:change", "curve 1(normal)", "curve 1(rating)", "normal:word[c]", "rating:y"} <= names
    return finished(plan, table)


def product_of(first, second, response):
    """The response has the product of two incomplete columns, and a curve in the first."""

    def case():
        table = population(1500)[["x", first, second, response]]
        a, b = ((table[name] - table[name].mean()) / table[name].std() for name in (first, second))
        total = table[response] + a * b + a**2 / 2
        table[response] = total if response == "y" else 1.0 * (total > 1)
        for j, name in enumerate(table.columns[1:]):
            table[name] = table[name].mask(table.index < j + 1)
        plan, _ = Choice(pmi.imputers.Latent(), table).plan(table)
        assert len(plan.factors[0].terms) > 1
        return finished(plan, table, share=0.2)

    return case


def leaves_alone():
    return finished(*plan_for(["x", "word", "rating", "spend", "flag"]), share=0.2)


def outcome(family, response):
    def case():
        formula = f"{response} ~ x + normal + rating:normal"
        columns = ["x", "rating", "normal", response, "change"]
        return finished(*plan_for(columns, analysis=formula, family=family))

    return case


def competing_risks():
    """A stratum is imputed, some rows enter late, and some lack their time, status or both."""
    table = population()[["x", "entry", "flag", "normal", "time", "status", "change"]]
    for j, name in enumerate(table.columns[2:]):
        table[name] = table[name].mask(table.index < j + 1)
    formula = "Surv(entry, time, status == 1) ~ x * normal + strata(flag)"
    return finished(Choice(pmi.imputers.Latent(), table, analysis=formula).plan(table)[0], table)


def two_outcomes():
    analyses = [pmi.analyses.GLM("flag ~ y * normal", family="binomial"), "y ~ x * normal"]
    return finished(*plan_for(["x", "normal", "y", "flag"], analysis=analyses))


def mixed(family, response, terms, *others):
    def case():
        columns = ["x", "g", "normal", response, *others]
        return finished(*plan_for(columns, analysis=f"{response} ~ {terms}", family=family))

    return case


def clustered_levels():
    analysis = pmi.analyses.Multinomial("word ~ x * normal")
    return finished(*plan_for(["x", "g", "normal", "word"], analysis=analysis, cluster="g"))


def two_levels():
    columns = ["x", "g", "private", "change", "flag", "y"]
    return finished(*plan_for(columns, cluster="g", slopes={"y": ["x", "change"]}))


def constrained(expression, columns, **options):
    """A derived column is known where its sources are not. The first row has high leverage."""

    def case():
        table = population()[columns]
        table.loc[:1, ["normal", "y"]] = np.nan
        choice = Choice(
            pmi.imputers.Latent(), table, derived={"total": expression}, detect=False, **options
        )
        plan, rows, _ = finished(choice.plan(choice.table)[0], table)
        rows = rows.assign(x=rows.x.mask(rows.index == 0, 8), total=rows.eval(expression))
        holes = pd.DataFrame(False, rows.index, rows.columns)
        holes.loc[:5, ["normal", "y"]] = holes.loc[5, "total"] = True
        return plan, rows, holes

    return case


# The PyMC likelihood is checked on these, apart for numbers and for leaves.
PRODUCTS = {
    "product of numbers": product_of("normal", "change", "y"),
    "product of leaves": product_of("rating", "private", "flag"),
}
CONSTRAINED = {
    "a sum": constrained("normal + 2 * y", ["x", "normal", "y"]),
    "a curve that an outcome reads": constrained(
        "normal + y + y**3", ["x", "normal", "y", "flag"], analysis="flag ~ y", family="binomial"
    ),
}
CASES = {
    "by latents": by_latents,
    "by values": by_values,
    "sparse": sparse,
    "with terms": with_terms,
    "leaves alone": leaves_alone,
    "gaussian": outcome("gaussian", "y"),
    "binomial": outcome("binomial", "flag"),
    "poisson": outcome("poisson", "count"),
    "two levels": two_levels,
}
OUTCOMES = {
    "negative_binomial": outcome("negative_binomial", "count"),
    "multinomial": outcome("multinomial", "word"),
    "ordinal": outcome("ordinal", "grade"),
    "competing risks": competing_risks,
    "two outcomes": two_outcomes,
    "linear mixed": mixed(
        "gaussian", "y", "normal * size + I(normal**2) + (1 + normal | g)", "size"
    ),
    "logistic mixed": mixed("binomial", "flag", "x * normal + (1 | g)", "change"),
    "clustered levels": clustered_levels,
}
