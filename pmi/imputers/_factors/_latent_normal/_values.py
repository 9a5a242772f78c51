"""The regressors that depend on a column's value: a leaf's score, and the nonlinear terms.

A term is a product of two parts, less a constant. A part is a regressor, or a step function of a
latent's working value. No step divides the interval of an observed cell, so only missing cells
ever move a term.
"""

import numpy as np

from pmi._typing import Array
from pmi.imputers._factors._latent_normal._layout import Layout, Terms
from pmi.imputers._jit import jit, jit_inline
from pmi.imputers._plan._predictors import WINSORISED


@jit_inline
def segment_of(lines: Array, knots: Array, j: int, z: float) -> int:
    segment = 0
    while (
        segment < knots.shape[1]
        and z > lines[j, 1, segment] + lines[j, 0, segment] * knots[j, segment]
    ):
        segment += 1
    return segment


@jit_inline
def bin_of(lines: Array, knots: Array, cuts: Array, j: int, z: float) -> int:
    segment = segment_of(lines, knots, j, z)
    working = (z - lines[j, 1, segment]) / lines[j, 0, segment]
    position = 0
    for cut in range(cuts.shape[1]):
        position += working > cuts[j, cut]
    return position


@jit_inline
def term_value(
    terms: Terms, lines: Array, knots: Array, cuts: Array, z: Array, row: Array, k: int
) -> float:
    """Return term k, from one row's latents and regressors."""
    d, product = len(row) - len(z), 1.0
    for part in range(2):
        a = terms.sources[k, part]
        if terms.is_stepped[k, part]:
            product *= terms.steps[k, part, bin_of(lines, knots, cuts, a - d, z[a - d])]
        else:
            product *= min(max(row[a], -WINSORISED), WINSORISED)
    return product - terms.centres[k]


@jit_inline
def set_terms(terms: Terms, lines: Array, knots: Array, cuts: Array, z: Array, row: Array) -> None:
    """Set the terms of one row. They end its design."""
    first = len(row) - len(z) - len(terms.centres)
    for k in range(len(terms.centres)):
        row[first + k] = term_value(terms, lines, knots, cuts, z, row, k)


@jit
def fill_in(
    layout: Layout, z: Array, lines: Array, ends: Array, cells: Array, values: Array
) -> None:
    """Write some `cells` of `values`: a working value within its `ends`, a score, or indicators.

    A cell is a row and its column's first latent. The latents' values end each row.
    """
    knots, cuts, scores = layout.knots, layout.cuts, layout.scores
    d = values.shape[1] - z.shape[1]
    for cell in range(len(cells)):
        i, j = cells[cell, 0], cells[cell, 1]
        if not layout.variance_scale[j]:
            level = 0
            while j + level < layout.stop[j] and not z[i, j + level] > 0:
                level += 1
            for c in range(j, layout.stop[j]):
                values[i, d + c] = scores[c, np.uint64(layout.indicated[c] == level)]
        elif layout.leaves[j]:
            values[i, d + j] = scores[j, bin_of(lines, knots, cuts, j, z[i, j])]
        else:
            segment = segment_of(lines, knots, j, z[i, j])
            working = (z[i, j] - lines[j, 1, segment]) / lines[j, 0, segment]
            values[i, d + j] = min(max(working, ends[0, j]), ends[1, j])
