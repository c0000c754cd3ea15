"""Renders `report.html` and `fleet.html`. The page's scripts draw the charts and list the moves."""

import base64
import gzip
import hashlib
from collections.abc import Sequence
from importlib.resources import files

import jinja2
import msgspec
from markupsafe import Markup

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.output.text import counted, figure, plain, settings_line
from steadyfleet_pipeline.report import series, tables, verdict
from steadyfleet_pipeline.report.clock import local_time
from steadyfleet_pipeline.report.data import ReportData
from steadyfleet_pipeline.report.reproduce import CONFIG_FILE, Recipe

_SCRIPTS = ("axes.js", "charts.js", "report.js")


def _packed(value: object) -> Markup:
    return Markup(base64.b64encode(gzip.compress(msgspec.json.encode(value), 2, mtime=0)).decode())


_FILTERS = {
    "counted": counted,
    "duration": show_duration,
    "figure": figure,
    "local_time": local_time,
    "lost_share": verdict.lost_share,
    "number": lambda value, decimals=0: f"{value:,.{decimals}f}",
    "packed": _packed,
    "percent": verdict.percent,
    "seconds": verdict.seconds,
    "settings_line": settings_line,
    "sha256": lambda text: base64.b64encode(hashlib.sha256(text.encode()).digest()).decode(),
    "short": series.short,
}


def page(fleets: Sequence[ReportData], rejections: Sequence[str], recipe: Recipe) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        # Control characters in a user's text are shown as escapes, as they are in the terminal.
        finalize=lambda value: value if isinstance(value, Markup) else plain(value),
        undefined=jinja2.StrictUndefined,
        extensions=["jinja2.ext.do"],
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(_FILTERS)
    return environment.get_template("report.html").render(
        CONFIG_FILE=CONFIG_FILE,
        chart_data=series.chart_data,
        tables=tables,
        verdict=verdict,
        fleets=fleets,
        recipe=recipe,
        rejections=rejections,
        script="".join((files(__package__) / name).read_text("utf-8") for name in _SCRIPTS),
    )
