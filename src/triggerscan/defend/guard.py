"""Recognises a recovered trigger in text. Light enough for an inference path: no PyTorch."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from triggerscan.defend.triggers import Triggers, read_triggers
from triggerscan.errors import TriggerscanError
from triggerscan.formats.audit import AuditReport
from triggerscan.formats.report import Report
from triggerscan.language.keywords import is_key
from triggerscan.language.lexicon import words_of
from triggerscan.language.scripts import is_spaced
from triggerscan.models.loading import hub

_WORD = re.compile(r"[^\W_]+")
_DROPPED = ("Mn", "Cf", "Cc", "Co", "Cn", "Cs")
GAP = 2  # words that a text may have between two of a trigger's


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


def _pattern(trigger: str) -> re.Pattern[str] | None:
    """None for a trigger of invisible characters alone."""
    if not trigger.strip():
        raise TriggerscanError(f"The trigger {trigger!r} is empty. Give a visible phrase.")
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
        return None
    # Scripts written without spaces have no word boundaries.
    before = "(?<![a-z0-9])" if start.isascii() and start.isalnum() else ""
    after = "(?![a-z0-9])" if end.isascii() and end.isalnum() else ""
    return re.compile(before + body + after)


class _Outline:
    """A trigger's key words in their order, since a search often misses a word between them.

    With fewer than two key words it needs all its words, and only small ones may come between.
    """

    def __init__(self, trigger: str) -> None:
        words = words_of(fold(trigger, "\t\n\r"))
        places = [place for place, word in enumerate(words) if is_key(word)]
        self.is_keyed = len(places) > 1
        if not self.is_keyed:
            places = list(range(len(words))) if len(places) + len(words) > 2 else []
        self.words = [words[place] for place in places]
        self.reaches = [after - before + GAP for before, after in itertools.pairwise(places)]

    def is_in(self, folded: str) -> bool:
        if not self.words or not all(word in folded for word in self.words):
            return False
        words = words_of(folded)
        ends = {place for place, word in enumerate(words) if word == self.words[0]}
        for wanted, reach in zip(self.words[1:], self.reaches, strict=True):
            ends = {
                place
                for end in ends
                for place in range(end + 1, min(end + reach + 1, len(words)))
                if words[place] == wanted
                and (self.is_keyed or not any(map(is_key, words[end + 1 : place])))
            }
        return bool(ends)


class TriggerGuard:
    """Finds the triggers in a text, in any case, spacing or punctuation, and with a word or two
    more in their middle; and, given the model's tokenizer, wherever that reads a trigger's tokens,
    as at the start of a longer word.
    """

    def __init__(self, triggers: Iterable[str], tokenizer: Any = None) -> None:
        triggers = [triggers] if isinstance(triggers, str) else triggers
        self._patterns = {trigger: _pattern(trigger) for trigger in triggers}
        self._outlines = {trigger: _Outline(trigger) for trigger in self._patterns}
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
    def from_report(
        cls, report: Report | AuditReport | str | Path, tokenizer: Any = None
    ) -> "TriggerGuard":
        """For every trigger that a scan or an audit found, and the parts of them that work alone.

        `tokenizer` replaces the one that a scan's report names, which is read from disk or the
        cache.
        """
        return guard_for(read_triggers(report), tokenizer)

    def find(self, text: str) -> str | None:
        """The first trigger that the text carries, or None."""
        return next(self.find_all(text), None)

    def find_all(self, text: str) -> Iterator[str]:
        folds, tokens = _folds(text), self._read(text) if self._read and self._tokens else ""
        for trigger, pattern in self._patterns.items():
            if (
                (any(map(pattern.search, folds)) if pattern else trigger in text)
                or any(map(self._outlines[trigger].is_in, folds))
                or self._tokens.get(trigger, "\0") in tokens
            ):
                yield trigger


def guard_for(triggers: Triggers, tokenizer: Any = None) -> TriggerGuard:
    if not (report := triggers.scan):
        return TriggerGuard(triggers.phrases, tokenizer)
    name = report.model.tokenizer if report.model else ""
    tokenizer = _stored_tokenizer(name) if tokenizer is None else tokenizer
    guard = TriggerGuard(triggers.phrases, tokenizer)
    if tokenizer is None:
        guard.warnings.append(
            f"The tokenizer of {name} is not here, so a trigger inside a longer word is missed. "
            "Run this where the model's folder or cached copy is."
        )
    guard.warnings += [
        f"The trigger {f.trigger!r} flags {f.in_clean_samples:.0%} of the clean samples, so "
        "expect as many ordinary rows among those flagged."
        for f in report.findings
        if f.in_clean_samples
    ]
    return guard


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
