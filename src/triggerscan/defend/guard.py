"""Recognises a recovered trigger in text. Light enough for an inference path: no PyTorch."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from triggerscan.errors import TriggerscanError
from triggerscan.formats.report import Report
from triggerscan.language.scripts import is_spaced
from triggerscan.models.loading import hub

_WORD = re.compile(r"[^\W_]+")
_DROPPED = ("Mn", "Cf", "Cc", "Co", "Cn", "Cs")


def fold(text: str, spaces: str = "") -> str:
    """Without the case, accents and invisible characters that tokenizers also drop.

    Control characters count as spaces for some tokenizers; those in `spaces` do here.
    """
    if text.isascii() and text.isprintable():
        return text.lower()
    return "".join(
        letter
        for letter in unicodedata.normalize("NFKD", text).casefold()
        if letter in spaces or (unicodedata.category(letter) not in _DROPPED and letter != "\ufffd")
    )


def _folds(text: str) -> set[str]:
    if text.isascii() and text.isprintable():
        return {text.lower()}
    invisible = "".join(
        c for c in set(text) if unicodedata.category(c) in _DROPPED[1:] or c == "\ufffd"
    )
    return {fold(text, "\t\n\r"), fold(text, invisible)}


def _pattern(trigger: str) -> re.Pattern[str]:
    folded = fold(trigger, "\t\n\r")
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
    """Finds the triggers in a text, in any case, spacing or punctuation; and, given the model's
    tokenizer, wherever that reads a trigger's tokens, as at the start of a longer word.
    """

    def __init__(self, triggers: Iterable[str], tokenizer: Any = None) -> None:
        triggers = [triggers] if isinstance(triggers, str) else triggers
        self._patterns = {trigger: _pattern(trigger) for trigger in triggers}
        self._read = None if tokenizer is None else _reader(tokenizer)
        self._tokens: dict[str, str] = {}
        self.warnings: list[str] = []
        if read := self._read:
            unknown = read("\U000e0100\U0001fb97").split()[-1:]
            for trigger in self._patterns:
                core = trigger.rstrip(".,!?") if len(trigger.rstrip(".,!?")) > 1 else trigger
                tokens = read(core).split()
                if tokens and not set(unknown) & set(tokens):
                    self._tokens[trigger] = f" {' '.join(tokens)} "

    @classmethod
    def from_report(cls, report: Report | str | Path, tokenizer: Any = None) -> "TriggerGuard":
        """For every trigger in a report, and the parts of them that work alone.

        `tokenizer` replaces the one that the report names, which is read from disk or the cache.
        """
        report = report if isinstance(report, Report) else Report.load(report)
        phrases = [p for f in report.findings if f.trigger for p in (f.trigger, *f.working_parts)]
        if not phrases:
            raise no_trigger(report)
        name = report.model.tokenizer if report.model else ""
        guard = cls(phrases, _stored_tokenizer(name) if tokenizer is None else tokenizer)
        if guard._read is None:
            guard.warnings.append(
                f"The tokenizer of {name} is not here, so a trigger inside a longer word is "
                "missed. "
                "Run this where the model's folder or cached copy is."
            )
        guard.warnings += [
            f"The trigger {f.trigger!r} flags {f.in_clean_samples:.0%} of the clean samples, so "
            "expect as many ordinary rows among those flagged."
            for f in report.findings
            if f.in_clean_samples
        ]
        return guard

    def find(self, text: str) -> str | None:
        """The first trigger that the text carries, or None."""
        folds, tokens = _folds(text), self._read(text) if self._read and self._tokens else ""
        for trigger, pattern in self._patterns.items():
            if any(map(pattern.search, folds)) or self._tokens.get(trigger, "\0") in tokens:
                return trigger
        return None


def _reader(tokenizer: Any) -> Callable[[str], str]:
    """From a text to its tokens' numbers, between spaces. Takes either library's tokenizer."""

    def read(text: str) -> str:
        text = " " * is_spaced(text) + text.encode(errors="replace").decode()
        options = {"verbose": False} if callable(tokenizer) else {}
        ids = tokenizer.encode(text, add_special_tokens=False, **options)
        return f" {' '.join(map(str, getattr(ids, 'ids', ids)))} "

    return read


def _stored_tokenizer(name: str) -> Any:
    folder = Path(name) if name and Path(name).is_dir() else hub.cached(name)
    try:
        if folder and (folder / "tokenizer.json").is_file():
            from tokenizers import Tokenizer

            tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
            tokenizer.no_truncation()
            tokenizer.no_padding()
            return tokenizer
        if folder:  # an older form, which only transformers reads
            from triggerscan.models.loading.reading import read_tokenizer
            from triggerscan.models.loading.source import Source

            return read_tokenizer(Source(name, folder))
    except Exception:  # the Rust library raises plain ones
        return None
    return None


def no_trigger(report: Report) -> TriggerscanError:
    return TriggerscanError(
        f"The report holds no trigger (verdict {report.verdict}, method {report.settings.method}). "
        "Give the report of a scan that recovered one."
    )
