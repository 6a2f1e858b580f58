"""The files that a report is written to."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from triggerscan.errors import require
from triggerscan.files import check_outputs, write_text
from triggerscan.report.sarif import render_sarif
from triggerscan.schema import Report


class Outputs(NamedTuple):
    json: Path | None = None
    html: Path | None = None
    sarif: Path | None = None

    def check(self, inputs: Iterable[str | Path | None]) -> None:
        """Before the scan, so that its time is not lost."""
        check_outputs(self, inputs)
        if self.html:
            require("matplotlib", "html", "--html")

    def write(self, report: Report) -> None:
        if self.json:
            report.save(self.json)
        if self.sarif:
            write_text(self.sarif, render_sarif(report))
        if self.html:
            from triggerscan.report.html import render_html

            write_text(self.html, render_html(report))
