"""One self-contained page, without scripts."""

import jinja2

from triggerscan.formats.report import Report
from triggerscan.report import caveats, charts, wording
from triggerscan.report.replay import replay_code


def _shown(value: object) -> object:
    """Applied to everything that the page prints, before it is escaped. Markup is our own."""
    return wording.visible(value) if type(value) is str else value


def render_page(template: str, **values: object) -> str:
    """`template` is a file of this folder. Every string is made visible, then escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(template).render(wording=wording, **values)


def render_html(report: Report) -> str:
    return render_page(
        "page.html.j2", report=report, caveats=caveats, charts=charts, replay_code=replay_code
    )
