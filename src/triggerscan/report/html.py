"""One self-contained page, without scripts."""

from importlib.resources import files

import jinja2

from triggerscan.formats.report import Report
from triggerscan.report import charts, wording
from triggerscan.report.replay import replay_code


def _shown(value: object) -> object:
    """Applied to everything that the page prints, before it is escaped. Markup is our own."""
    return wording.visible(value) if type(value) is str else value


def render_html(report: Report) -> str:
    environment = jinja2.Environment(
        autoescape=True, finalize=_shown, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    page = environment.from_string((files(__package__) / "page.html.j2").read_text("utf-8"))
    return page.render(report=report, wording=wording, charts=charts, replay_code=replay_code)
