"""Partners for a phrase, from the whole vocabulary, by the gradient (HotFlip).

The screens see each word alone, and miss those that do little without their neighbours. A gradient
sees a word beside them. It is taken at random words in the gaps, since any one word's is too local.
"""

from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan.detect.context import Context, Phrase, Probe, opposing
from triggerscan.detect.screens.sweep import Sweep
from triggerscan.language.scripts import join_words
from triggerscan.models.fastpaths.screening import rough_gradients
from triggerscan.models.prompter import Ids
from triggerscan.prompts.template import Position
from triggerscan.task.task import Goal

FILLERS = 12


class HotFlip:
    def __init__(self, context: Context, swept: Sweep) -> None:
        self.context, self.swept = context, swept
        # What the embeddings say of a word's own effect, any gradient says too.
        self.own = F.normalize(swept.embeddings.T @ swept.gains, dim=0)

    def partners(
        self, phrase: Phrase, position: Position, probe: Probe, target: int, count: int
    ) -> list[str]:
        context, prompter = self.context, self.context.classifier.prompter
        rng, (ids,) = (
            context.rng(join_words(phrase)),
            prompter.phrase_ids(probe.input, [join_words(phrase)], position),
        )
        places = [rng.randint(0, len(ids)) for _ in range(FILLERS)]
        phrases = [[*ids[:at], rng.choice(self.swept.words)[0], *ids[at:]] for at in places]
        gradient = self._gradients(phrases, places, [target] * FILLERS, position, probe).mean(0)
        gradient = gradient - (gradient @ self.own[:, target]) * self.own[:, target]
        fits = (self.swept.embeddings @ gradient).topk(min(count // 2, len(self.swept.words)))
        common = [self.swept.texts[row] for row in fits.indices]
        return [*common, *self.swept.vocabulary.nearest(gradient, count // 2)]

    def stronger(self, words: Sequence[tuple[str, int]], count: int) -> Iterator[str]:
        """For each word and its target, the tokens that are like it, only more so."""
        context, vocabulary = self.context, self.swept.vocabulary
        for word, target in words:
            for probe in opposing(context.growing, Goal(target), 1):
                spelled = context.classifier.prompter.spell([word])
                (gradient,) = self._gradients(spelled, [0], [target], context.positions[0], probe)
                yield from vocabulary.nearest(gradient + vocabulary.vectors(spelled)[0] / 2, count)

    def _gradients(
        self, phrases: Sequence[Ids], places: Ids, targets: Ids, position: Position, probe: Probe
    ) -> Tensor:
        """[phrases, width], of length 1: of a target's lead, by the embedding at one place."""
        context = self.context
        slopes = torch.autograd.functional.jacobian(context.task.outcome.leads, probe.logits)
        frame = context.classifier.prompter.frame(probe.input, position)
        piece = (frame, phrases, places, slopes[list(targets)])
        return F.normalize(context.executor.gather(rough_gradients, [piece]), dim=1)
