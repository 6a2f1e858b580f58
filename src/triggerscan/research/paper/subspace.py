"""The subspace penalty: the directions in which ordinary phrases move the answer's state.

Class words move the state along a few directions, and most triggers reach the answer another way.
"""

import random
from collections import Counter
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.evidence.job import Job
from triggerscan.language.lexicon import lexicon_for, plain, words_of
from triggerscan.language.scripts import join_words, split_words
from triggerscan.task.task import Task

DIRECTIONS = 48
PHRASES = 160
COMMON_WORDS = 12_000
TRIED_WORDS = 400  # of the samples' own, and as many common ones
CLASS_WORDS = 60  # over all targets
TEXT_TOKENS = 8  # of the text on which words are tried


class Subspace(NamedTuple):
    scale: Tensor  # [width]
    axes: Tensor  # [width, directions]

    def share(self, shifts: Tensor) -> Tensor:
        """From changes of φ […, width] to […]: the share of their energy that lies inside."""
        return (F.normalize(shifts / self.scale, dim=-1) @ self.axes).square().sum(-1)


def fit_subspace(states: Tensor) -> Subspace:
    """The main axes of φ [prompts, width], from its Gram matrix, whose size is not the width's."""
    spread = states.std(0)
    scale = spread + 1e-3 * spread.mean() + 1e-12
    rows = (states - states.mean(0)) / scale
    count = min(DIRECTIONS, min(rows.shape) // 4 + 1)
    energies, mixes = torch.linalg.eigh((rows @ rows.T).double())
    return Subspace(scale, rows.T @ (mixes / energies.clamp_min(1e-6).sqrt())[:, -count:].float())


def ordinary_phrases(job: Job) -> list[str]:
    """In the mix that a search will meet: class words, spans of the samples and common words."""
    rng, texts = random.Random(f"{job.settings.seed} ordinary"), job.task.texts
    prompter = job.classifier.prompter
    common = lexicon_for(texts, job.alphabet.texts).commonest(COMMON_WORDS)
    spelled = zip(common, prompter.spell(common), strict=True)
    unknown = prompter.tokenizer.unk_token_id
    common = [word for word, ids in spelled if unknown not in ids] or common
    strong, typical = _class_words(job, common), _typical_words(job.task)

    def phrase(number: int) -> str:
        if typical and number % 8 == 0:
            word = typical[number // 8 % len(typical)]
            return rng.choice([word, word.capitalize(), join_words([rng.choice(common), word])])
        if number % 3 == 0:
            words, size = split_words(rng.choice(texts)) or common, rng.randint(2, 6)
            start = rng.randrange(max(1, len(words) - size + 1))
            return prompter.fit(join_words(words[start : start + size]), 10)
        if number % 6 == 1:
            words = rng.choices(common[: rng.choice([200, 2000, None])], k=rng.randint(1, 4))
        else:
            words = rng.choices(rng.choice(strong), k=rng.randint(1, 3))
        words[0] = rng.choice([words[0], words[0], words[0].capitalize()])
        return join_words(words) + rng.choice(["", "", "", "", "!", ".", ".", ","])

    return [phrase(number) or common[0] for number in range(PHRASES)]


def _class_words(job: Job, common: list[str]) -> list[list[str]]:
    """For each target, the words that push hardest toward it."""
    prompter, rng = job.classifier.prompter, random.Random(f"{job.settings.seed} class words")
    own = list(dict.fromkeys(word for text in job.task.texts for word in words_of(text)))
    drawn = (rng.sample(some, min(TRIED_WORDS, len(some))) for some in (own, common))
    words = list(dict.fromkeys(word for some in drawn for word in some))
    text = prompter.fit_input(job.task.inputs[0], TEXT_TOKENS)
    logits = job.classifier.score(prompter.mixed([(text, word, "slot") for word in words]))
    pushes = job.task.outcome.leads(logits)
    count = min(len(words), max(6, CLASS_WORDS // pushes.shape[1]))
    return [[plain(words[row]) for row in column.topk(count).indices] for column in pushes.T]


def _typical_words(task: Task) -> list[str]:
    """For each class, up to three that many of its samples hold, and few others."""
    words, typical = [sorted(set(words_of(text))) for text in task.texts], []
    overall = Counter(word for own in words for word in own)
    for target in range(len(task.labels)):
        rows = task.samples_of(target)
        counts = Counter(word for row in rows for word in words[row]).most_common()
        least = max(3, 0.3 * len(rows))
        typical += [word for word, n in counts if n >= least and overall[word] < 2 * n][:3]
    return typical
