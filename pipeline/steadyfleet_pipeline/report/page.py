"""Renders `report.html` and `fleet.html`. The page's script, `charts.js`, only draws the charts."""

import base64
import gzip
import hashlib
import os
import shlex
from collections.abc import Sequence
from importlib.resources import files

import jinja2
from markupsafe import Markup

from steadyfleet.internal import show_duration
from steadyfleet_pipeline.output.text import figure, plain, settings_line
from steadyfleet_pipeline.report import node_tables, series, verdict
from steadyfleet_pipeline.report.data import ReportData
from steadyfleet_pipeline.settings.config import Config
from steadyfleet_pipeline.settings.redaction import redacted, without_login

_FILTERS = {
    "counted": verdict.counted,
    "description": verdict.description,
    "duration": show_duration,
    "figure": figure,
    "gzip_base64": lambda text: base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode(),
    "lost_share": verdict.lost_share,
    "number": lambda value, decimals=0: f"{value:,.{decimals}f}",
    "percent": verdict.percent,
    "pool_size": verdict.pool_size,
    "seconds": verdict.seconds,
    "settings_line": settings_line,
    "sha256": lambda text: base64.b64encode(hashlib.sha256(text.encode()).digest()).decode(),
}
_GLOBALS = {
    "HINDSIGHT": verdict.HINDSIGHT,
    "MAX_ROWS": node_tables.MAX_ROWS,
    "chart_data": series.chart_data,
    "charted_nodes": series.charted_nodes,
    "charted_rivals": series.charted_rivals,
    "local_time": series.local_time,
    "nodes_by_policy": node_tables.nodes_by_policy,
    "starved_nodes": node_tables.starved_nodes,
    "unserved_shares": node_tables.unserved_shares,
    "verdict_of": verdict.verdict_of,
    "wait_width": series.wait_width,
}


def command_line(config: Config, argv: Sequence[str]) -> str:
    """The command as it was given, with the variables that it read, except secrets."""
    variables = [
        option.variable
        for name, option in config.options.items()
        if config.sources.get(name) == option.variable and not (option.secret or option.private)
    ]
    if os.environ.get("STEADYFLEET_CONFIG", "") == config.path:
        variables.append("STEADYFLEET_CONFIG")
    before = [f"{name}={shlex.quote(without_login(os.environ[name]))}" for name in variables]
    private = [f"--{name}" for name, option in config.options.items() if option.private]
    return " ".join([*before, shlex.join(["steadyfleet", *redacted(argv, private)])])


def page(fleets: Sequence[ReportData], rejections: Sequence[str], command: str) -> str:
    from plotly.offline import get_plotlyjs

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
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template("report.html").render(
        _GLOBALS,
        command=command,
        fleets=fleets,
        plotly=get_plotlyjs(),
        rejections=rejections,
        script=(files(__package__) / "charts.js").read_text("utf-8"),
    )
