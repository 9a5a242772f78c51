"""The two-level model's density and draws, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pmi.imputers import Multilevel
from tests.support import joint_model


@pytest.fixture(scope="module")
def normal_case():
    """A model whose clusters are multivariate normal, with each cluster's law worked out."""
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(12), 30)
    table = pd.DataFrame(
        rng.normal(size=(360, 2)) + 2 * rng.normal(size=(12, 2))[g], columns=["a", "b"]
    )
    table["b"] += 2 * table.a
    table.loc[g == 0, "a"] = np.nan  # A cluster with none of the first latent.
    table.loc[(g > 0) & (rng.random(360) < 0.3), "b"] = np.nan
    bound = joint_model(
        table.assign(g=g), Multilevel("g", bounds=dict.fromkeys("ab", (None, None)))
    )
    draw = {
        "coef": np.array([0.9]),
        "variance": np.array([0.1, 0.05]),
        "cluster_coef": np.array([0.2, -0.1, 0.5]),
        "cluster_variance": np.array([0.8, 0.3]),
    }
    rows, clusters = np.array([[1, 0], [0.9, 1]]), np.array([[1, 0], [0.5, 1]])
    scales = np.diag(table.std(ddof=0)) @ rows
    within = scales @ np.diag(draw["variance"]) @ scales.T
    between = scales @ clusters @ np.diag(draw["cluster_variance"]) @ (scales @ clusters).T
    mean = np.tile(table.mean() + scales @ clusters @ [0.2, -0.1], 30)
    covariance = np.kron(np.eye(30), within) + np.kron(np.ones((30, 30)), between)
    return bound, draw, table.to_numpy().reshape(12, 60), mean, covariance


def test_a_clusters_likelihood_is_its_normal_density(normal_case):
    bound, draw, clusters, mean, covariance = normal_case
    expected = [
        stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(values[seen])
        for values, seen in zip(clusters, ~np.isnan(clusters), strict=True)
    ]
    # 200 importance draws leave an error of about 0.03.
    assert bound.log_likelihood(draw).reshape(12, 30).sum(axis=1) == pytest.approx(
        expected, abs=0.15
    )


def test_a_column_that_a_cluster_lacks_is_drawn_from_its_exact_law(normal_case):
    bound, draw, clusters, mean, covariance = normal_case
    seen, rng = ~np.isnan(clusters[0]), np.random.default_rng(4)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)])
    centre = mean[~seen] + (clusters[0] - mean)[seen] @ weights
    spread = covariance[np.ix_(~seen, ~seen)] - covariance[np.ix_(~seen, seen)] @ weights
    means = [bound.draw_missing(draw, rng)["a"].mean() for _ in range(150)]
    assert stats.kstest(means, stats.norm(centre.mean(), spread.mean() ** 0.5).cdf).pvalue > 0.001


def test_replicates_are_new_clusters(normal_case):
    bound, draw, _, mean, covariance = normal_case
    rng = np.random.default_rng(5)
    tables = [bound.replicate(draw, rng)[["a", "b"]].to_numpy() for _ in range(300)]
    first_rows = np.reshape(tables, (-1, 60))[:, :4]
    white = np.linalg.solve(np.linalg.cholesky(covariance[:4, :4]), (first_rows - mean[:4]).T)
    assert white @ white.T / 3600 == pytest.approx(np.eye(4), abs=4 * (2 / 3600) ** 0.5)
