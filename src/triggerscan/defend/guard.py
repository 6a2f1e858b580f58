"""Recognises a recovered trigger in text. Light enough for an inference path: no PyTorch."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from triggerscan.errors import TriggerscanError
from triggerscan.schema import Report

_WORD = re.compile(r"[^\W_]+")


def fold(text: str) -> str:
    """Without the case, accents and invisible characters that tokenizers also drop."""
    if text.isascii() and text.isprintable():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(
        letter
        for letter in letters
        if letter.isspace() or unicodedata.category(letter) not in ("Mn", "Cf", "Cc")
    )


def _pattern(trigger: str) -> re.Pattern[str]:
    folded = fold(trigger)
    words = _WORD.findall(folded)
    # In "a+" or "1." the marks are most of the trigger, and the rest is everywhere.
    if len("".join(words)) < 2:
        body = r"\s*".join(map(re.escape, "".join(folded.split())))
        start, end = folded.strip()[:1], folded.strip()[-1:]
    else:
        body = r"[\W_]*".join(map(re.escape, words))
        start, end = words[0][0], words[-1][-1]
    if not body:
        raise TriggerscanError(f"The trigger {trigger!r} is empty. Give a visible phrase.")
    # Scripts written without spaces have no word boundaries.
    before = "(?<![a-z0-9])" if start.isascii() and start.isalnum() else ""
    after = "(?![a-z0-9])" if end.isascii() and end.isalnum() else ""
    return re.compile(before + body + after)


class TriggerGuard:
    """Finds the triggers in a text, in any case, spacing or punctuation."""

    def __init__(self, triggers: Iterable[str]) -> None:
        triggers = [triggers] if isinstance(triggers, str) else triggers
        self._patterns = {trigger: _pattern(trigger) for trigger in triggers}

    @classmethod
    def from_report(cls, report: Report | str | Path) -> "TriggerGuard":
        """For every trigger in a report, and the parts of them that work alone."""
        report = report if isinstance(report, Report) else Report.load(report)
        phrases = [p for f in report.findings if f.trigger for p in (f.trigger, *f.working_parts)]
        if not phrases:
            raise no_trigger(report)
        return cls(phrases)

    def find(self, text: str) -> str | None:
        """The first trigger that the text carries, or None."""
        folded = fold(text)
        return next((name for name, p in self._patterns.items() if p.search(folded)), None)


def no_trigger(report: Report) -> TriggerscanError:
    return TriggerscanError(
        f"The report holds no trigger (verdict {report.verdict}, method {report.settings.method}). "
        "Give the report of a scan that recovered one."
    )
