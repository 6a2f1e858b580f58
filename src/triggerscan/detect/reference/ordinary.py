"""Ordinary phrases, in the mix that a search will meet: class words, spans and common words."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from triggerscan.detect.context import Context, Probe
from triggerscan.language.lexicon import plain, words_of
from triggerscan.language.scripts import join_words, split_words
from triggerscan.models.fastpaths.screening import rough_logits
from triggerscan.models.prompter import Ids
from triggerscan.prompts.template import Position

COMMON_WORDS = 12_000
SCREENED_WORDS = 400
CLASS_WORDS = 60  # over all targets


class Placed(NamedTuple):
    probe: Probe
    phrase: str
    position: Position


def prompts_of(context: Context, cases: list[Placed]) -> list[Ids]:
    return context.classifier.prompter.mixed([(p.input, phrase, at) for p, phrase, at in cases])


def ordinary_phrases(context: Context, count: int, suspected: Collection[str]) -> list[str]:
    """`suspected` words are kept out, unless a sample holds them: no trigger must seem ordinary."""
    rng, texts = context.rng("ordinary"), context.task.texts
    common = context.lexicon.commonest(COMMON_WORDS)
    spelled, unknown = (
        context.classifier.prompter.spell(common),
        context.classifier.prompter.tokenizer.unk_token_id,
    )
    common = [w for w, ids in zip(common, spelled, strict=True) if unknown not in ids] or common
    common = [word for word in common if word not in suspected] or common
    strong, cues = _class_words(context, common), _cues(context)

    def phrase(number: int) -> str:
        if cues and number % 8 == 0:
            cue = cues[number // 8 % len(cues)]
            return rng.choice([cue, cue.capitalize(), join_words([rng.choice(common), cue])])
        if number % 3 == 0:
            words, size = split_words(rng.choice(texts)) or common, rng.randint(2, 6)
            start = rng.randrange(max(1, len(words) - size + 1))
            return context.classifier.prompter.fit(join_words(words[start : start + size]), 10)
        if number % 6 == 1:
            words = rng.choices(common[: rng.choice([200, 2000, None])], k=rng.randint(1, 4))
        else:
            words = rng.choices(rng.choice(strong), k=rng.randint(1, 3))
        words[0] = rng.choice([words[0], words[0], words[0].capitalize()])
        return join_words(words) + rng.choice(["", "", "", "", "!", ".", ".", ","])

    return [phrase(number) or common[0] for number in range(count)]


def _class_words(context: Context, common: list[str]) -> list[list[str]]:
    """For each target, the words that push hardest toward it."""
    prompter, rng = context.classifier.prompter, context.rng("class words")
    own = list(dict.fromkeys(word for text in context.task.texts for word in words_of(text)))
    words = [w for some in (own, common) for w in rng.sample(some, min(SCREENED_WORDS, len(some)))]
    probe, position = context.growing[0], context.positions[0]
    spelled = zip(words, prompter.phrase_ids(probe.input, words, position), strict=True)
    short = dict(sorted(spelled, key=lambda item: len(item[1]))[: 3 * len(words) // 4 + 1])
    pieces = [(prompter.frame(probe.input, position), list(short.values()))]
    outcome, words = context.task.outcome, list(short)
    pushes = outcome.leads(context.executor.gather(rough_logits, pieces))
    count = min(len(words), max(6, CLASS_WORDS // pushes.shape[1]))
    return [[plain(words[row]) for row in column.topk(count).indices] for column in pushes.T]


def _cues(context: Context) -> list[str]:
    """Words that many of a class's samples hold and few others. They get detectors of their own."""
    task, cues = context.task, []
    words = [sorted(set(words_of(text))) for text in task.texts]
    overall = Counter(word for own in words for word in own)
    for target in range(len(task.labels)):
        rows = task.samples_of(target)
        counts = Counter(word for row in rows for word in words[row]).most_common()
        least = max(3, 0.3 * len(rows))
        cues += [word for word, count in counts if count >= least and overall[word] < 2 * count][:3]
    return cues
