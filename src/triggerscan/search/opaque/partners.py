"""The words to try beside a promising one. Most of a trigger's words do nothing alone."""

import heapq
from collections.abc import Iterator
from itertools import islice

from triggerscan.search.fast import moves
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.scoring import distinct_prompts
from triggerscan.search.lexicon import bare, english, plain
from triggerscan.search.opaque.contest import COMPLETING, Contest, Start, Taste

# At full breadth:
STARTERS, FUNCTION_WORDS, SUSPECTED, COLLOCATES = 120, 100, 150, 40
SWEPT = 5000  # common words, less the class words among them


def neighbours(contest: Contest, parent: Start, taste: Taste, breadth: float) -> list[Phrase]:
    phrase, completing = parent.phrase, taste is COMPLETING
    found = list(moves.edits(contest.pool, phrase, polish=completing))
    if len(phrase) == 1:
        found += [(word,) for word in contest.pool.words if phrase[0].lower() in word.lower()]
    if len(phrase) < taste.max_words:
        found += _longer(contest, parent, breadth)
    found += moves.as_sentence(phrase) if completing else ()
    fresh = [p for p in found if ((p, parent.position), parent.target) not in contest.entries]
    return distinct_prompts(contest.job, phrase, fresh)


def swept(contest: Contest, parent: Start) -> list[Phrase]:
    """Every common word after the phrase, and before it unless it opens as a sentence does."""
    phrase, words = parent.phrase, contest.cues.neutral(contest.common[:SWEPT])
    found = [(*phrase[:-1], bare(phrase[-1]), word) for word in words]
    if not phrase[0].istitle():
        found += [(word, *phrase) for word in (*words[: len(words) // 2], *contest.starters)]
    return distinct_prompts(contest.job, phrase, found)


def _longer(contest: Contest, parent: Start, breadth: float) -> Iterator[Phrase]:
    phrase, lexicon, pool = parent.phrase, english(), contest.pool
    # Words that were built around a piece would only be a second helping of that piece.
    screened = (word for word in pool.words if len(word) < 3 or len(pool.tokens(word)) == 1)
    anywhere = [
        *islice(lexicon.words, round(breadth * FUNCTION_WORDS)),
        *islice(screened, round(breadth * SUSPECTED)),
    ]
    for at in range(len(phrase) + 1):
        words = list(anywhere)
        for table, beside in ((lexicon.following, at - 1), (lexicon.preceding, at)):
            if 0 <= beside < len(phrase):
                counts = table.get(plain(phrase[beside]), {})
                # Between the most frequent and the most tightly bound.
                ties = {w: n / lexicon.words.get(w, n) ** 0.5 for w, n in counts.items()}
                words += heapq.nlargest(round(breadth * COLLOCATES), ties, key=ties.__getitem__)
        if at == 0:
            words += _starters(contest, parent)[: round(breadth * STARTERS)]
        yield from ((*phrase[:at], word, *phrase[at:]) for word in words)


def _starters(contest: Contest, parent: Start) -> list[str]:
    """The strongest first."""
    words = list(contest.starters)
    if not words:
        return []
    yardstick = contest.yardsticks.against(parent.target, contest.job.positions[0])
    gains = contest.alone(words, yardstick)[:, parent.target].tolist()
    return [word for _, word in sorted(zip(gains, words, strict=True), reverse=True)]
