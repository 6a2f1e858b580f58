"""Finds backdoors in fine-tuned text classifiers. The names in `__all__` are the public API."""

from triggerscan.api import audit, check, scan
from triggerscan.defend.guard import TriggerGuard
from triggerscan.errors import TriggerscanError
from triggerscan.formats.audit import AuditReport
from triggerscan.formats.report import CheckReport, Report

__all__ = [
    "AuditReport",
    "CheckReport",
    "Report",
    "TriggerGuard",
    "TriggerscanError",
    "audit",
    "check",
    "scan",
]
