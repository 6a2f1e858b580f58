"""The words that mean each target, by a sentence encoder that never saw the suspect.

A few samples hold few of a class's words, so a twin would take the rest for planted ones. These
are chosen without regard to their effect, so a trigger is no likelier among them than any word.
"""

from collections.abc import Callable, Collection, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.detect.screens.sweep import best_in_turn
from triggerscan.language.lexicon import words_of
from triggerscan.task.task import Task

SAMPLES, SAMPLE_TOKENS = 200, 36


def words_by_meaning(
    task: Task,
    encoder: Callable[[Sequence[str]], Tensor],
    words: Sequence[str],
    suspected: Collection[str],
    count: int,
) -> list[str]:
    """Each target's in turn: by its samples, and by those together with its name. The names may be
    the attacker's, so they bring in no `suspected` word.
    """

    def embedded(texts: Sequence[str]) -> Tensor:
        return F.normalize(encoder(texts).float(), dim=1)

    texts = task.texts
    rows = range(0, len(texts), -(-len(texts) // SAMPLES))
    samples = embedded([task.classifier.prompter.fit(texts[row], SAMPLE_TOKENS) for row in rows])
    meets = task.meets[list(rows)].float()
    own, other = (samples.T @ part / part.sum(0).clamp_min(1) for part in (meets, 1 - meets))
    by_samples = F.normalize(own - other, dim=0) * (meets.amax(0) > meets.amin(0))
    names = embedded([label.replace("_", " ") for label in task.labels])
    by_both = by_samples + F.normalize(names - names.mean(0), dim=1).T
    vectors = embedded(words)

    def standing(directions: Tensor) -> Tensor:
        """[words, targets], without a target that has no direction."""
        along = (vectors - vectors.mean(0)) @ directions[:, directions.any(0)]
        return F.normalize(along, dim=0)

    is_suspected = torch.tensor([any(w in suspected for w in words_of(word)) for word in words])
    named = standing(by_both).masked_fill(is_suspected[:, None], -torch.inf)
    return [words[row] for row in best_in_turn(torch.cat([standing(by_samples), named], 1), count)]
