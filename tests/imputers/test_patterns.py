"""The batched conditional algebra, against the textbook formulas row by row."""

import numpy as np
import pytest
from scipy import stats

from pmi.imputers._factors._collapsed_normal._patterns import CompressedRows, PatternRows


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(150), rng.normal(size=150)])
    y = rng.normal(size=(150, 3))
    y[rng.random(y.shape) < [0.5, 0.35, 0.15]] = np.nan
    y[0] = np.nan
    root = np.tril(rng.normal(size=(3, 3))) + 2 * np.eye(3)
    return PatternRows(x, y), y, rng.normal(size=(2, 3)), root @ root.T


def completed(rows, coef, precision, noise):
    y = rows.y.copy()
    y.T[~rows.observed.T] = np.concatenate(rows.cells(coef, precision, noise))
    return y


def test_conditional_mean_and_log_density(problem):
    rows, y, coef, covariance = problem
    precision = np.linalg.inv(covariance)
    filled = completed(rows, coef, precision, np.zeros(rows.missing_cells))
    density = rows.log_density(coef, precision)
    for i, mean in enumerate(rows.x @ coef):
        seen = ~np.isnan(y[i])
        inner = covariance[np.ix_(seen, seen)]
        expected = mean + covariance[:, seen] @ np.linalg.solve(inner, (y[i] - mean)[seen])
        np.testing.assert_allclose(filled[i], expected, atol=1e-12)
        wanted = (
            stats.multivariate_normal(mean[seen], inner).logpdf(y[i, seen]) if seen.any() else 0
        )
        assert density[i] == pytest.approx(wanted, abs=1e-12)


def test_compressed_cross_products_have_the_law_of_the_full_ones(problem):
    rows, _, coef, covariance = problem
    precision, compressed = np.linalg.inv(covariance), CompressedRows(rows, np.eye(2))
    assert len(compressed.rows.x) < len(rows.x) / 3
    rng, count = np.random.default_rng(1), 4000

    def product(table):
        return (table.T @ table[:, 2:]).ravel()

    noise = rng.standard_normal((count, rows.missing_cells))
    tables = (np.hstack([rows.x, completed(rows, coef, precision, z)]) for z in noise)
    full = np.array([product(table) for table in tables])
    short, table = [], compressed.rows.table.copy()
    for _ in noise:
        compressed.draw(coef, precision, table, rng)
        short.append(product(table))
    assert stats.ks_2samp(full, np.array(short)).pvalue.min() > 0.001 / full.shape[1]
