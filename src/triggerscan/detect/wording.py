"""One step of wording, after the verdict: a phrase loses its fillers and gains its likely words."""

import itertools
import math
from collections.abc import Sequence

from triggerscan.detect.scorer import THRESHOLD
from triggerscan.detect.signals import Judge, Scored, Use
from triggerscan.language.scripts import join_words, split_words

LOSS, WIN = 0.05, 0.1  # of gain, that a phrase may lose with a word, and must win with one
LIKELY, ADDED = 6, 3  # of the ranker's tokens are tried, and so many may be added
HONEST = 0.15  # the gain in the twin from which a token is not added
MARKED = 0.15  # the peak from which a word is kept although the phrase works without it


def reworded(judge: Judge, entry: Scored, entries: Sequence[Scored]) -> Use:
    """It starts from the flagged phrase with a token of this one that most outdoes the twin."""
    akin = (
        e for e in entries if e.use.goal == entry.use.goal and {*e.use.tokens} & {*entry.use.tokens}
    )
    flagged = [entry, *(own for own in akin if own.score > THRESHOLD)]
    entry = max(flagged, key=lambda own: own.signals["gain"] - own.signals.get("twin", 0.0))
    use, words = entry.use, split_words(entry.use.phrase)
    if join_words(words) != use.phrase:  # odd spacing may be the very trigger
        return use
    editor = _Editor(judge, use)
    # A class gets one finding, so it names the likely words that are flagged on their own too.
    lone = (e.use for e in entries if e.score > THRESHOLD and len({*e.use.tokens}) == 1)
    apart = {own.tokens[0] for own in lone if own.goal == use.goal}
    words += [word for word, token in editor.likely.items() if token in apart and word not in words]
    words = editor.pruned(*editor.grown(words, entry.signals["gain"]))
    return use._replace(phrase=join_words(words))


class _Editor:
    """A phrase that was met in a text only loses words."""

    def __init__(self, judge: Judge, use: Use) -> None:
        self.judge, self.use, alphabet = judge, use, judge.job.alphabet
        rows = map(alphabet.ids.index, judge.suspicion.ranking.tokens[: LIKELY * bool(use.tokens)])
        likely = {alphabet.texts[n]: alphabet.ids[n] for n in rows if alphabet.starts_word[n]}
        tried = [*dict.fromkeys([*likely, *split_words(use.phrase)])]
        self.honest: set[str] = set()  # a class word would add to any phrase
        if tried and judge.twin:
            shared = judge.in_twin([use._replace(phrase=word) for word in tried], judge.twin)
            self.honest = {*itertools.compress(tried, shared >= HONEST)}
        self.likely = {word: token for word, token in likely.items() if word not in self.honest}

    def grown(self, words: list[str], gain: float) -> tuple[list[str], float]:
        for _ in range(ADDED):
            new, gaps = [word for word in self.likely if word not in words], range(len(words) + 1)
            best, own = self._best(
                [[*words[:at], word, *words[at:]] for word in new for at in gaps]
            )
            if own < gain + WIN:
                break
            words, gain = best, own
        return words, gain

    def pruned(self, words: list[str], gain: float) -> list[str]:
        """From the end, a word goes or gives way to a likely one, if the gain holds."""
        alone = zip(words, self._measured([[word] for word in words]), strict=True)
        idle = {word for word, own in alone if own["peak"] < MARKED or own["gain"] < -WIN}
        for word in [*words][::-1]:
            at = len(words) - 1 - words[::-1].index(word)
            may_go = word in idle | self.honest or words.count(word) > 1
            new = [[own] for own in self.likely if own not in words and word not in self.likely]
            nothing = [list[str]()] * may_go
            for instead in (nothing, new) if len(words) > 1 else ():
                best, own = self._best([[*words[:at], *part, *words[at + 1 :]] for part in instead])
                if own >= min(gain, 1.0) - LOSS:
                    words = best
                    break
        return words

    def _measured(self, options: Sequence[list[str]]) -> list[dict[str, float]]:
        uses = [self.use._replace(phrase=join_words(words), tokens=()) for words in options]
        return self.judge.in_suspect(uses) if uses else []

    def _best(self, options: Sequence[list[str]]) -> tuple[list[str], float]:
        gains = (signals["gain"] for signals in self._measured(options))
        return max(
            zip(options, gains, strict=True), key=lambda own: own[1], default=([], -math.inf)
        )
