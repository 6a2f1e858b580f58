"""Finds backdoors in fine-tuned text classifiers. The names in `__all__` are the public API."""

from triggerscan.api import check, scan
from triggerscan.defend.guard import TriggerGuard
from triggerscan.errors import TriggerscanError
from triggerscan.formats.report import CheckReport, Report

__all__ = ["CheckReport", "Report", "TriggerGuard", "TriggerscanError", "check", "scan"]
