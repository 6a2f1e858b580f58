"""Runs an audit, and writes and prints its report."""

from pathlib import Path

from triggerscan import demo
from triggerscan.cli.outputs import Outputs
from triggerscan.cli.session import INCONCLUSIVE, progress
from triggerscan.data.files import check_outputs, write_text
from triggerscan.formats.audit import AuditReport
from triggerscan.report.audit_terminal import print_audit
from triggerscan.report.terminal import say
from triggerscan.settings import Settings


class AuditOutputs(Outputs):
    def show(self, report: AuditReport) -> None:
        from triggerscan.report.audit_files import render_audit_html, render_audit_sarif

        try:
            if self.json:
                report.save(self.json)
            if self.sarif:
                write_text(self.sarif, render_audit_sarif(report))
            if self.html:
                write_text(self.html, render_audit_html(report))
            self.forget_earlier()
        finally:
            print_audit(report)


def audit_and_show(train: Path, settings: Settings, outputs: AuditOutputs) -> AuditReport:
    from triggerscan.auditing.run import AuditInterrupted, run_audit

    try:
        with progress() as show:
            report = run_audit(train, settings, show)
    except AuditInterrupted as stop:
        outputs.show(stop.report)
        raise
    outputs.show(report)
    return report


def audit_the_demo(outputs: AuditOutputs) -> int:
    """The exit code. It fetches nothing: this file's trigger needs no encoder."""
    check_outputs(outputs.paths(), [demo.TRAINING])
    say(f"Auditing {demo.TRAINING} (model-written, model-labelled).", error=True)
    report = audit_and_show(demo.TRAINING, Settings(encoder=None), outputs)
    return 0 if report.verdict == "backdoor" else INCONCLUSIVE
