"""The plots and the HTML report."""

import base64
import io
import itertools
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import image, pyplot
from matplotlib.text import Text

import pmi
from tests.support import regression_table

SCRIPT, MATH = "<script>alert(1)</script>", r"$\x$"


@pytest.fixture(scope="module")
def imp():
    table = regression_table(interaction=0.5).rename(columns={"x": SCRIPT, "y": MATH})
    return pmi.impute(table, curves=False, rng=1)


@pytest.fixture(scope="module")
def diagnosis(imp):
    return pmi.diagnose(imp, f"`{MATH}` ~ `{SCRIPT}` * z", draws=80)


def texts(figure):
    figure.canvas.draw()  # An unknown command between dollars would raise here.
    return " ".join(text.get_text() for text in figure.findobj(Text))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.words = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words += (
            [data.strip()]
            if self.tags[-1:] and self.tags[-1][0] not in ("style", "title") and data.strip()
            else []
        )


def test_the_report_leads_with_the_verdict_needs_nothing_else_and_keeps_text_text(
    diagnosis, tmp_path
):
    diagnosis.to_html(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert page.words[:2] == ["Fail", diagnosis.verdict]
    assert f"{SCRIPT}:z" in page.words
    headings = [word for word in page.words if word.startswith(("How much the", "What to mend"))]
    assert headings == ["How much the imputer matters", "What to mend"]
    assert page.words[-1] == diagnosis.methods
    assert not {"script", "link", "iframe", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 9
    for source in sources:
        pixels = image.imread(
            io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))
        )
        assert pixels.std() > 0
    assert not pyplot.get_fignums()
    assert SCRIPT not in diagnosis._repr_html_()


def test_names_are_drawn_as_they_are(diagnosis):
    assert r"\$\x\$" in texts(diagnosis.plot())
    assert SCRIPT in texts(diagnosis.plot("forest"))


def test_the_picture_of_the_bias_shows_its_table(diagnosis):
    table, lines = diagnosis.bias, diagnosis.plot("bias").axes[0].lines
    for line, column in zip(lines, ("estimate", "richer", "complete_rows"), strict=True):
        expected = (table[column] - table.estimate) / table.std_error
        np.testing.assert_allclose(line.get_xdata().astype(float), expected)


def test_long_titles_keep_to_their_panels_and_thousands_are_written_out():
    table = regression_table()
    names = [f"MEAN_PEAK_AMPLITUDE_OF_WAVE_NUMBER_{k}" for k in range(4)]
    wide = table.assign(**dict.fromkeys(names, 1300 * table.x + table.y)).drop(columns="y")
    imp = pmi.Imputations.from_frames([wide.fillna(0), wide.fillna(1)], wide)
    figure = pmi.diagnose(imp, skip="bias").plot("imputed")
    figure.canvas.draw()
    boxes = [axes.title.get_window_extent() for axes in figure.axes]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    assert "e+0" not in texts(pmi.pool(imp, f"I(4 * {names[0]}) ~ x").plot())


def test_plots_show_the_results_own_numbers(imp):
    formula = f"`{MATH}` ~ `{SCRIPT}` + z"
    pooled = pmi.pool(imp, formula)
    np.testing.assert_allclose(pooled.plot().axes[0].lines[1].get_xdata(), pooled.estimate[1:])
    assert pooled.exp().plot().axes[0].get_xscale() == "log"
    information = pmi.missing_information(imp, formula)
    np.testing.assert_allclose(
        information.plot().axes[0].lines[0].get_xydata()[:, 1], information.odds
    )
    comparison = pmi.compare(imp, {"small": f"`{MATH}` ~ z", "big": formula})
    deltas = comparison.plot().axes[0].lines[1].get_xdata().astype(float)
    np.testing.assert_allclose(deltas, sorted(comparison.summary().delta))
    function = pmi.pvalue_function(imp, formula, "z", method="d1")
    curve = function.plot().axes[0].lines[0]
    assert curve.get_ydata()[20] == pytest.approx(function(curve.get_xdata()[20]))
    assert "95% region" in texts(
        pmi.pvalue_function(imp, formula, ["Intercept", "z"], method="d1").plot()
    )
    assert f"{imp.missing[MATH].sum()}" in texts(pmi.plot_missingness(imp))


def test_a_plot_that_cannot_be_drawn_says_why(imp):
    found = pmi.diagnose(pmi.Imputations.from_frames(imp, imp.original))
    with pytest.raises(pmi.PmiError, match="needs an analysis or a posterior.*'imputed'"):
        found.plot("chains")
    with pytest.raises(pmi.PmiError, match="is not known"):
        found.plot("pie")
