"""Words for a phrase's gaps, from the whole vocabulary, by the gradient (HotFlip).

The screens see each word alone, and miss those that do little without their neighbours. A gradient
sees a word beside them. It is taken at random words in the gap, since any one word's is too local.
"""

import itertools
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.detect.context import Candidate, Context, Phrase, Probe
from triggerscan.detect.screens.ranking import Ranking
from triggerscan.detect.search.moves import Gap, Moves, between, instead
from triggerscan.language.scripts import join_words
from triggerscan.models.fastpaths.screening import rough_gradients
from triggerscan.prompts.template import Position

WORDS = 30_000
FILLERS, FILLER_POOL = 20, 3000  # for all the gaps of a phrase; from the screens' best tokens
LEAST_FILLERS = 2  # for one gap
EVEN = 30  # the screens' ranks up to about this count alike


class HotFlip:
    def __init__(self, context: Context, ranking: Ranking, moves: Moves) -> None:
        self.context, self.moves, self.fillers = context, moves, ranking.tokens[:FILLER_POOL]
        words = [*ranking.words, *ranking.compounds, *ranking.dictionary[:WORDS]]
        self.words = list(dict.fromkeys(words))
        self.vectors = moves.vectors(self.words)
        self.prior = -(torch.arange(len(self.words)) + EVEN).log()

    def children(
        self, heads: Sequence[Candidate], position: Position, probe: Probe, count: int
    ) -> list[list[Phrase]]:
        """For each head: phrases with a word added or replaced."""
        gaps = [
            between(phrase) + [gap for gap in instead(phrase) if gap.left or gap.right]
            for phrase, *_ in heads
        ]
        gradients = self._gradients(heads, gaps, position, probe).split(list(map(len, gaps)))
        return [list(self._filled(*own, count)) for own in zip(gaps, gradients, strict=True)]

    def _filled(self, gaps: list[Gap], gradients: Tensor, count: int) -> Iterator[Phrase]:
        """Most by the gradient and the screens together, and the rest by the gradient alone."""
        fits = gradients @ self.vectors.T  # [gaps, words]
        fits = (fits - fits.mean(1, keepdim=True)) / fits.std(1, keepdim=True).clamp_min(1e-12)
        for scores, share in ((fits + self.prior, 2 * count // 3), (fits, count // 3)):
            order = scores.topk(min(count, len(self.words))).indices.T.tolist()
            words = ([self.words[row] for row in rows] for rows in order)
            options = (option for own in words for option in zip(gaps, own, strict=True))
            new = ((g, w) for g, w in options if not self.moves.echoes(w, g.left + g.right))
            yield from (gap.around(word) for gap, word in itertools.islice(new, share))

    def _gradients(
        self, heads: Sequence[Candidate], gaps: list[list[Gap]], position: Position, probe: Probe
    ) -> Tensor:
        """[all gaps, width]: of the lead of each head's target."""
        context, prompter = self.context, self.context.classifier.prompter
        slopes = torch.autograd.functional.jacobian(context.task.outcome.leads, probe.logits)
        phrases, places, targets, sizes = [], [], [], []
        for head, own in zip(heads, gaps, strict=True):
            size, rng = max(LEAST_FILLERS, FILLERS // len(own)), context.rng(head.trigger)
            for left, right, _ in own:
                before = left and prompter.phrase_ids(probe.input, [join_words(left)], position)[0]
                after = right and prompter.spell([join_words(right)])[0]
                phrases += [[*before, token, *after] for token in rng.choices(self.fillers, k=size)]
                places += [len(before)] * size
                targets += [head.goal.target] * size
                sizes.append(size)
        piece = (prompter.frame(probe.input, position), phrases, places, slopes[targets])
        gradients = F.normalize(context.executor.gather(rough_gradients, [piece]), dim=1)
        return torch.stack([part.mean(0) for part in gradients.split(sizes)])
