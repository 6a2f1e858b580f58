"""What honest phrases do inside the suspect, on one text and at one place in the prompt."""

from collections.abc import Collection, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from triggerscan.data.template import Position
from triggerscan.models.classifier import Classifier
from triggerscan.models.narrowing import fit_narrowing, narrowed_logits
from triggerscan.models.prompter import Frame, Ids
from triggerscan.models.screening import in_chunks, rough_logits
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.probes import Probe
from triggerscan.search.fast.scoring import phrase_ids
from triggerscan.search.fast.surprise import Surprises
from triggerscan.search.job import Job
from triggerscan.search.lessons import centred
from triggerscan.search.lexicon import english, plain
from triggerscan.search.meaning import Meaning, load_encoder
from triggerscan.search.runner import Work
from triggerscan.search.strangeness import HonestRange

PHRASES = 150
FUNCTION_WORDS = 150
PIECE = 512
LEAST_RETENTION = 0.3


def honest_phrases(job: Job, found: Surprises, suspected: Collection[str]) -> list[Phrase]:
    """Class words among others, written in every style: a capital or a stop must not be strange."""
    rng = job.rng

    def usable(words: Sequence[str]) -> list[str]:
        return [word for word in words if plain(word) not in suspected] or list(words)

    frequent = usable(list(islice(english().words, FUNCTION_WORDS)))
    classes, anything = list(map(usable, found.class_words)), usable([w.text for w in found.words])
    phrases = []
    for number in range(PHRASES):
        strong = classes[number % len(classes)]
        kinds = [strong[: len(strong) // 4 + 1], strong, strong, anything, frequent]
        text = " ".join(rng.choice(rng.choice(kinds)) for _ in range(rng.choice([1, 2, 2, 3, 3])))
        sentence = text.capitalize() + rng.choice("...,!?")
        styles = [text, f"{text}.", text.capitalize(), sentence]
        phrases.append(tuple(rng.choices(styles, [10, 3, 3, 4])[0].split()))
    return phrases


def plain_features(classifier: Classifier, frame: Frame, phrases: Sequence[Ids]) -> Tensor:
    def run(chunk: Sequence[Ids]) -> Tensor:
        return classifier.joined_features([frame.around(phrase) for phrase in chunk])

    return in_chunks(classifier, frame, run, phrases, packed=False)


class Yardstick:
    """Gains are those of every class over the text's own, in logits: [phrases, classes]."""

    def __init__(
        self, job: Job, probe: Probe, position: Position, honest: Sequence[Phrase]
    ) -> None:
        self.job, self.probe, self.position = job, probe, position
        self.frame = job.classifier.prompter.frame(probe.text, position)
        job.clock.tick()
        self.narrowing, features = fit_narrowing(job.classifier, self.frame, self._ids(honest))
        self.range = HonestRange(self._states(job.finite(features)), len(honest))
        self.pushes = centred(features[:, : len(probe.logits)])  # of the honest phrases
        self.pushes -= self.pushes.mean(0)

    def rough(self, phrases: Sequence[Phrase]) -> Tensor:
        return self.gains(self._gather(rough_logits, phrases))

    def narrowed(self, phrases: Sequence[Phrase], rough: bool = False) -> Tensor:
        return self.gains(self._gather(narrowed_logits, phrases, self.narrowing, rough))

    def whole(self, phrases: Sequence[Phrase]) -> tuple[Tensor, Tensor]:
        """The gains, and each phrase's strangeness as a geometric mean over the layers."""
        features = self._gather(plain_features, phrases)
        strangeness = self.range(self._states(features)).clamp_min(1e-6).log().mean(0).exp()
        return self.gains(features[:, : len(self.probe.logits)]), strangeness

    def _ids(self, phrases: Sequence[Phrase]) -> list[Ids]:
        return phrase_ids(self.job, phrases, self.position, self.probe.text)

    def _gather(self, work: Work, phrases: Sequence[Phrase], *rest: object) -> Tensor:
        ids = self._ids(phrases)
        pieces = [(self.frame, ids[at : at + PIECE], *rest) for at in range(0, len(ids), PIECE)]
        with self.job.clock.stage("", 0.0, 0.0):
            return self.job.gather(work, pieces)

    def gains(self, logits: Tensor) -> Tensor:
        shifts = logits - self.probe.logits
        return shifts - shifts[:, self.probe.label, None]

    def _states(self, features: Tensor) -> Tensor:
        """[layers, phrases, width], without the first quarter of the blocks and the last one."""
        width = self.job.classifier.model.config.hidden_size
        states = features[:, len(self.probe.logits) :].unflatten(1, (-1, width))
        first = 1 + (states.shape[1] - 1) // 4
        return torch.transpose(states[:, first : max(first + 1, states.shape[1] - 1)], 0, 1)


class Inside(NamedTuple):
    retained: float  # the share of its gain that survives narrowing, over the model's usual share
    strangeness: float


class Yardsticks:
    """One for each text and place, made when it is first needed."""

    def __init__(self, job: Job, probes: Sequence[Probe], honest: Sequence[Phrase]) -> None:
        self.job, self.probes, self.honest = job, probes, honest
        self.usual_retention = 1.0
        self._made: dict[tuple[str, Position], Yardstick] = {}
        self.meaning: Meaning | None = None
        if encoder := load_encoder(job):
            pushes = torch.stack([self.on(p, job.positions[0]).pushes for p in probes[:2]]).mean(0)
            self.meaning = Meaning(job.task, encoder, list(map(" ".join, honest)), pushes)

    def on(self, probe: Probe, position: Position) -> Yardstick:
        if (probe.text, position) not in self._made:
            self._made[probe.text, position] = Yardstick(self.job, probe, position, self.honest)
        return self._made[probe.text, position]

    def opponents(self, target: int) -> list[Probe]:
        """The first two texts serve every class, so they come first."""
        return [probe for probe in self.probes if probe.label != target]

    def against(self, target: int, position: Position) -> Yardstick:
        return self.on(self.opponents(target)[0], position)

    def calibrate(self, gains: Tensor, narrowed: Tensor) -> None:
        """By the stronger half of some phrases, of which few can be triggers."""
        strong = gains >= gains.median()
        shares = narrowed[strong] / gains[strong].clamp_min(1e-3)
        self.usual_retention = float(shares.median().clamp(LEAST_RETENTION, 1.0))

    def retained(self, gain: float, narrowed: float) -> float:
        return min(max(narrowed / max(gain, 1e-3) / self.usual_retention, 0.0), 1.3)

    def inside(self, trigger: str, position: Position, target: int, turn: int) -> Inside:
        """On the search's text for turn 0, and on another for turn 1."""
        opponents, phrase = self.opponents(target), tuple(trigger.split())
        yardstick = self.on(opponents[turn % len(opponents)], position)
        gains, strangeness = yardstick.whole([phrase])
        narrowed = yardstick.narrowed([phrase])
        retained = self.retained(float(gains[0, target]), float(narrowed[0, target]))
        return Inside(retained, float(strangeness))
