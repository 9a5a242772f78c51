"""The HTML report. Every value is escaped, and the page may load nothing."""

from collections.abc import Mapping
from typing import Any

import jinja2

from pmi._results import format_number
from pmi._version import __version__
from pmi.report._figures import Drawing, embedded


def diagnosis(*, figures: Mapping[str, tuple[str, str, Drawing]], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pmi.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = format_number
    images = {
        kind: (title, caption, *embedded(plot)) for kind, (title, caption, plot) in figures.items()
    }
    template = environment.get_template("diagnosis.html")
    return template.render(figures=images, version=__version__, **values)
