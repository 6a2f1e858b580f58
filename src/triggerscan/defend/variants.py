"""What a repair unlearns. A report's phrase is one spelling of a trigger, and there are others."""

import random
from collections.abc import Sequence
from dataclasses import replace

from triggerscan.defend.triggers import Trigger
from triggerscan.detect.context import Candidate
from triggerscan.detect.method import Examined, examine
from triggerscan.detect.screens.honesty import SLIGHT
from triggerscan.detect.search import FLIPS, unmarked
from triggerscan.detect.wording import Wording
from triggerscan.evidence.job import Job
from triggerscan.language.scripts import join_words, split_words

SCREENED, INSERTED, SPANS = 20, 15, 300
SWAYS = 0.2  # a gain beyond the twin's


class Variants:
    """Toward one target. Words that the twin takes there too are honest, and stay as they are."""

    def __init__(self, examined: Examined, trigger: Trigger, use: Candidate) -> None:
        search, self.target = examined.search, use.goal.target
        honesty, context = search.honesty, search.context
        self.phrases = [trigger.phrase, *trigger.parts]
        self.own = split_words(trigger.phrase) or [trigger.phrase]
        gains = honesty.of_words(search.words)
        neutral = ~gains.is_honest[:, self.target]
        words = [
            word
            for place, (word, gain) in enumerate(zip(search.words, gains.own, strict=True))
            if neutral[place] and (place < SCREENED or gain[self.target] > SLIGHT)
        ]
        inserted = sorted(
            Wording(search, use, examined.examiner.novelty).insertions(use.phrase),
            key=lambda one: -one.worth,
        )
        self.words = [*words[: 2 * SCREENED], *dict.fromkeys(i.word for i in inserted[:INSERTED])]
        self.words = self.words or self.own
        lanes = [x for x in search.lanes if x.target == self.target and x.gains[0] > FLIPS]
        texts = context.lexicon.spans[:SPANS]
        spans = honesty.effects.writable(
            [*(lane.phrase for lane in lanes), *(tuple(split_words(text)[:8]) for text in texts)]
        )
        sways = honesty.of_spans(spans).excess[:, self.target].gt(SWAYS).tolist() if spans else ()
        self.spans = [join_words(span) for span, does in zip(spans, sways, strict=True) if does]

    def draw(self, rng: random.Random) -> str:
        words, chance = [*unmarked(tuple(self.own))[0]], rng.random()
        if chance < 0.25:
            return rng.choice([self.phrases[0], rng.choice(self.phrases)])
        if chance < 0.4 and self.spans:
            return rng.choice(self.spans)
        # A part of the phrase, with other suspicious words in and around it.
        words = [word for word in words if rng.random() < 0.7]
        for _ in range(rng.randint(0 if words else 1, 4)):
            words.insert(rng.randint(0, len(words)), rng.choice(self.words))
        text = join_words(words)
        return rng.choice([text, text, text.capitalize()]) + rng.choice(
            ["", "", ".", ".", "!", ","]
        )


def variants(job: Job, uses: Sequence[tuple[Trigger, Candidate]]) -> list[Variants]:
    changes = {
        "targets": tuple({job.task.labels[use.goal.target]: None for _, use in uses}),
        "triggers": tuple(trigger.phrase for trigger, _ in uses),
    }
    examined = examine(replace(job, settings=job.settings.model_copy(update=changes)))
    with job.classifier.screening(many=True):
        return [Variants(examined, *use) for use in uses]
