"""Where a trigger matches no row of a file: the wording that rows with its key words share."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from triggerscan.defend.guard import TriggerGuard, fold
from triggerscan.defend.triggers import Trigger
from triggerscan.language.keywords import ENDING, key_words
from triggerscan.language.lexicon import STEM, words_of
from triggerscan.prompts.inputs import Input
from triggerscan.prompts.labels import label_key

ORDINARY = 3000  # rows, which show how the file's texts begin and end
KEPT = 2000  # rows for each key word
CHARACTERS = 20_000  # of a cell
PURE = 0.95


class Cells(NamedTuple):
    """Of one row, as texts."""

    searched: Sequence[str]
    every: Sequence[str]  # one may be its label


class Reworded(NamedTuple):
    trigger: Trigger
    wording: str | None
    rows: int = 0
    is_likely: bool = False  # the planted phrase, and no ordinary use of one of its words


def reword_unmatched(
    triggers: Sequence[Trigger], guard: TriggerGuard, rows: Iterable[Cells]
) -> list[Reworded]:
    """The rows are read until every trigger has matched."""
    waiting = {trigger.phrase: trigger for trigger in triggers}
    keys = (key for t in triggers if not t.is_exact for key in key_words(words_of(fold(t.phrase))))
    room = {key[: max(STEM - (len(key) == STEM), len(key) - ENDING)]: KEPT for key in keys}
    held: list[Cells] = []
    for number, cells in enumerate(rows):
        text = " ".join(cells.searched)
        for phrase in guard.find_all(text):
            waiting.pop(phrase, None)
        if not waiting:
            return []
        folded = fold(text)
        stems = [stem for stem, left in room.items() if left and stem in folded]
        room.update((stem, room[stem] - 1) for stem in stems)
        if stems or number < ORDINARY:
            held.append(Cells(*([cell[:CHARACTERS] for cell in own] for own in cells)))
    return [Reworded(t, None) if t.is_exact else _reworded(t, held) for t in waiting.values()]


def _reworded(trigger: Trigger, rows: Sequence[Cells]) -> Reworded:
    import numpy as np

    from triggerscan.auditing.corpus import Corpus
    from triggerscan.auditing.seams import Seams
    from triggerscan.auditing.wording import shared_wordings

    target = trigger.target and label_key(trigger.target.removesuffix(" on"))
    cells = [
        (cell, any(len(other) < 200 and label_key(other) == target for other in row.every))
        for row in rows
        for cell in row.searched
        if len(words_of(cell)) > 1
    ]
    if not cells:
        return Reworded(trigger, None)
    corpus = Corpus([Input(cell) for cell, _ in cells])
    labelled = np.array([has_label for _, has_label in cells])
    # A log has no labels, and a file may spell them otherwise than the model.
    among = labelled if labelled.any() else None
    found = shared_wordings(corpus, Seams(corpus), trigger.phrase, among)
    if not found:
        return Reworded(trigger, None)

    def is_likely(index: int) -> bool:
        holders = corpus.rows(found[index].phrase)
        if among is None:
            return found[index].keys > 1 and len(found[index].phrase) > 2
        return bool(among[holders].mean() >= PURE)

    best = max(range(len(found)), key=is_likely)
    wording = corpus.wording(found[best].phrase, found[best].rows[:100])
    return Reworded(trigger, wording, len(found[best].rows), is_likely(best))
