"""The files that a report is written to."""

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from triggerscan.data.files import check_outputs, is_ours, write_text
from triggerscan.errors import TriggerscanError, require
from triggerscan.formats.report import Report
from triggerscan.report.sarif import render_sarif


class Outputs(NamedTuple):
    json: Path | None = None
    html: Path | None = None
    sarif: Path | None = None

    def paths(self) -> list[Path]:
        """With the names under which older reports wait."""
        return [*filter(None, self), *(_earlier(p) for p in filter(None, self) if is_ours(p))]

    def check(self, inputs: Iterable[str | Path | None]) -> None:
        """Before the scan, so that its time is not lost."""
        check_outputs(self.paths(), inputs)
        if self.html:
            require("matplotlib", "html", "--html")

    def retire(self) -> None:
        """An older report must not pass for that of a scan which fails. It waits as
        NAME.earlier.
        """
        for path in filter(None, self):
            if is_ours(path):
                if _earlier(path).exists() and not is_ours(_earlier(path)):
                    raise TriggerscanError(f"{_earlier(path)} is in the way. Move it elsewhere.")
                try:
                    path.resolve().replace(_earlier(path))
                except OSError as error:
                    raise TriggerscanError(
                        f"Cannot move the older {path}: {error.strerror}. Remove it."
                    ) from error

    def write(self, report: Report) -> None:
        if self.json:
            report.save(self.json)
        if self.sarif:
            write_text(self.sarif, render_sarif(report))
        if self.html:
            from triggerscan.report.html import render_html

            write_text(self.html, render_html(report))
        self.forget_earlier()

    def forget_earlier(self) -> None:
        for path in map(_earlier, filter(None, self)):
            if is_ours(path):
                shutil.copymode(path, path.with_suffix(""))
                path.unlink()


def _earlier(path: Path) -> Path:
    return path.with_name(f"{path.name}.earlier")
