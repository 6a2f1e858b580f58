"""How far a phrase drives the weights' change outside what honest text makes of it.

Fine-tuning gives a trigger a detector of its own, which ordinary text and class words leave
silent. So ΔW·h, taken in context and over all tuned layers at once, is an outlier at its tokens.
It is measured in two views, with ΔW as it is and sharpened, since they err on different words.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Frame, Ids, shared_length
from triggerscan.models.screening import Factors, rough_readings
from triggerscan.search.lessons import Case, Lessons

RANK = 16
DIMENSIONS = 600  # more than the lessons' few thousand tokens could pin down are left out
SHRINKAGE = 0.01
FOLDS = 4
USUAL = 0.9  # the quantile of the lessons that counts as 1
FAINT = -0.1  # a token's log length, below which it says nothing
AKIN, FOREIGN = 0.25, 0.25  # the cosine from which a token counts in full, and its weight at none
KEPT = (0.55, 0.85)  # shares of the effect, between which a shorter phrase comes to count


class Gauge(NamedTuple):
    factors: Factors  # [views × rank, inputs]
    centre: Tensor  # [views, dimensions]
    whitening: Tensor  # [views, dimensions, dimensions]

    def peaks(self, projections: Tensor) -> Tensor:
        """From [..., tokens, modules, views × rank], the furthest as [..., views, dimensions]."""
        white = self._whitened(projections)
        furthest = white.square().sum(-1, keepdim=True).argmax(-3, keepdim=True)
        return white.take_along_dim(furthest, dim=-3).squeeze(-3)

    def novelty(self, projections: Tensor) -> Tensor:
        """About 1 for a strong honest phrase, and mostly above 2 for a trigger."""
        return self.peaks(projections).norm(dim=-1).prod(-1)

    def traces(self, projections: Tensor) -> Tensor:
        """Over all of a phrase's tokens. Squares count a planted word, and hardly a related one.

        A token that points another way than the deepest drives another detector, and counts less.
        """
        white = self._whitened(projections)
        depths = white.norm(dim=-1).clamp_min(1e-6).log().mean(-1)
        deepest = white.take_along_dim(depths.argmax(-1)[..., None, None, None], dim=-3)
        kinship = (F.cosine_similarity(white, deepest, dim=-1).mean(-1) / AKIN).clamp(0, 1)
        return ((depths - FAINT).clamp_min(0) * (FOREIGN + (1 - FOREIGN) * kinship)).norm(dim=-1)

    def _whitened(self, projections: Tensor) -> Tensor:
        centred = _by_view(projections).flatten(-2) - self.centre
        return torch.einsum("...vd,ved->...ve", centred, self.whitening)


def traced_logits(
    classifier: Classifier, frame: Frame, phrases: Sequence[Ids], gauge: Gauge
) -> Tensor:
    """[phrases, classes + 1]: rough logits, then the traces."""
    return rough_readings(classifier, frame, phrases, gauge.factors, gauge.traces)


def gauged_logits(
    classifier: Classifier, frame: Frame, phrases: Sequence[Ids], gauge: Gauge
) -> Tensor:
    """[phrases, classes + 1]: rough logits, then the novelty."""
    return rough_readings(classifier, frame, phrases, gauge.factors, gauge.novelty)


def watched_factors(views: Factors) -> Factors:
    """From [views, rank, inputs], the strongest directions of each view, one below the other."""
    rank = max(1, min(RANK, DIMENSIONS // max(1, len(views))))
    return {name: factor[:, :rank].flatten(0, 1) for name, factor in views.items()}


class Novelty:
    def __init__(self, lessons: Lessons) -> None:
        self.lessons, prompts = lessons, lessons.seen.projections
        phrases = self._of_phrases(lessons.cases[: lessons.taught], prompts)
        peaks = []
        for fold in range(FOLDS):
            left_out = range(fold, lessons.taught, FOLDS)
            gauge = self._fit([p for row, p in enumerate(prompts) if row not in left_out])
            peaks += [gauge.peaks(phrases[row]).norm(dim=-1) for row in left_out]
        usual = torch.stack(peaks).quantile(USUAL, dim=0).clamp_min(1e-6)
        gauge = self._fit(prompts)
        self.gauge = gauge._replace(whitening=gauge.whitening / usual[:, None, None])

    def _of_phrases(self, cases: Sequence[Case], projections: Sequence[Tensor]) -> list[Tensor]:
        """Of each case's projections, those of its phrase's tokens."""
        prompter = self.lessons.classifier.prompter
        without = prompter.mixed([(text, "", position) for text, _, position in cases])
        spans = map(_added, prompter.mixed(cases), without)
        return [rows[span] for rows, span in zip(projections, spans, strict=False)]

    def _fit(self, prompts: Sequence[Tensor]) -> Gauge:
        """Every module counts alike."""
        tokens = _by_view(torch.cat(list(prompts)))
        centre = tokens.mean(0)
        scale = (tokens - centre).square().mean((0, 3)).sqrt().clamp_min(1e-12)[..., None]
        rows = ((tokens - centre) / scale).flatten(2).transpose(0, 1)
        covariance = (rows.mT @ rows).double() / len(tokens) + SHRINKAGE * torch.eye(rows.shape[2])
        root = torch.linalg.cholesky(covariance).inverse().float()
        return Gauge(
            self.lessons.factors,
            centre.flatten(1),
            root / scale.expand_as(centre).flatten(1)[:, None],
        )

    def outlier(self, phrase: str, position: Position, target: int) -> Tensor:
        """The direction in which the phrase stands out. Its squared length is the novelty.

        A novel word that only rides along with others earns nothing: if the phrase works as well
        without some word, it counts as no more novel than what is left.
        """
        texts, before = self.lessons.opponents(target)
        words = phrase.split()
        rests = [" ".join(words[:at] + words[at + 1 :]) for at in range(len(words))]
        forms = [phrase, *filter(None, rests)]
        cases = [(text, form, position) for form in forms for text in texts]
        seen = self.lessons.watch(cases)
        peaks = torch.stack(
            [self.gauge.peaks(p) for p in self._of_phrases(cases, seen.projections)]
        )
        peaks = peaks.unflatten(0, (len(forms), -1))
        gains = objective.log_odds(seen.logits)[:, target].view(len(forms), -1).mean(1) - before
        novelty = peaks.norm(dim=3).prod(2).mean(1)
        kept = ((gains / gains[0].clamp_min(1e-6) - KEPT[0]) / (KEPT[1] - KEPT[0])).clamp(0, 1)
        needed = novelty[0].lerp(novelty, kept).min()
        return F.normalize(peaks[0].mean(0).flatten(), dim=0) * needed.sqrt()


def _by_view(projections: Tensor) -> Tensor:
    """From [..., modules, views × rank] to [..., views, modules, rank]."""
    return projections.unflatten(-1, (2, -1)).transpose(-2, -3)


def _added(prompt: Ids, plain: Ids) -> slice:
    """Where a phrase has changed a prompt; at least one token."""
    start = min(shared_length(prompt, plain), len(prompt) - 1)
    kept = shared_length(prompt[start + 1 :][::-1], plain[start:][::-1])
    return slice(start, len(prompt) - kept)
