"""A clean twin of the suspect, which measures how much of a phrase's effect is honest.

This is CSO's intrinsic subspace, taken where no backdoor can have shaped it. A linear readout on
the features of the base, or of an unrelated encoder, is fitted to the suspect's answers on ordinary
text. It follows the suspect wherever meaning does the work, and not where a trigger does.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position, insert
from triggerscan.errors import TriggerscanError
from triggerscan.models.encoder import SentenceEncoder
from triggerscan.models.screening import rough_logits
from triggerscan.models.update import Update, reverted
from triggerscan.search.job import Job
from triggerscan.search.lexicon import english
from triggerscan.search.meaning import Meaning
from triggerscan.settings import DEFAULT_ENCODER

Case = tuple[str, str, Position]  # text, phrase, position
Features = Callable[[Sequence[Case]], Tensor]

LESSONS = 240
LESSONS_WITHOUT_BASE = 600
COMMON_WORDS = 12_000
SCREENED_WORDS = 400
TEXTS = 14
TEXT_TOKENS = 6
RIDGE = 0.5
# Ridge shrinks every effect, and dividing by its slope undoes that, up to this limit.
LEAST_SLOPE = 0.3


def centred(logits: Tensor) -> Tensor:
    return logits - logits.mean(-1, keepdim=True)


class Shifts(NamedTuple):
    """How phrases move the logits, [cases, classes], by two separate accounts."""

    fitted: Tensor
    # The base's own answer, through the suspect's head. No search sees it, so none can exploit it.
    direct: Tensor | None


class Twin:
    def __init__(
        self,
        job: Job,
        features: Features,
        cases: Sequence[Case],
        encoder: SentenceEncoder | None,
        has_logits: bool,
    ) -> None:
        """With `has_logits`, the features begin with the base's logits."""
        self.features, self.skip = features, len(job.task.labels) * has_logits
        answers = job.finite(job.classifier.score(job.classifier.prompter.mixed(cases)))
        job.clock.tick(0.6)
        inputs = job.finite(features(cases)).double()
        job.clock.tick(1.0)
        # Only what a phrase changes matters, so each text's own mean is taken out.
        same = torch.tensor([[a[0] == b[0] for b in cases] for a in cases]).double()
        answers, inputs = (
            rows - same @ rows / same.sum(1, keepdim=True)
            for rows in (centred(answers).double(), inputs)
        )

        def slope(guess: Tensor) -> float:
            return float((guess * answers).sum() / answers.square().sum().clamp_min(1e-12))

        direct, inputs = inputs[:, : self.skip], inputs[:, self.skip :]
        scale = inputs.std(0).clamp_min(1e-6)
        gram = (inputs / scale) @ (inputs / scale).T
        ridge = RIDGE * gram.diag().mean() + 1e-6
        inverse = torch.linalg.inv(gram + ridge * (torch.eye(len(gram)) + 100 * same))
        dual = inverse @ answers
        fidelity = slope(answers - dual / inverse.diag()[:, None])  # each case left out in turn
        self.weights = ((inputs / scale.square()).T @ dual / max(fidelity, LEAST_SLOPE)).float()
        self.direct_slope = None
        if has_logits:
            agreement = F.cosine_similarity(centred(direct).flatten(), answers.flatten(), dim=0)
            self.direct_slope = slope(centred(direct)) if agreement > 0.2 else None
        phrases = [phrase or "the" for _, phrase, _ in cases]
        self.meaning = encoder and Meaning(job.task, encoder, phrases, answers.float())
        self._untouched: dict[str, Tensor] = {}

    def shifts(self, cases: Sequence[Case]) -> Shifts:
        new = [
            text for text in dict.fromkeys(case[0] for case in cases) if text not in self._untouched
        ]
        rows = Job.finite(self.features([*cases, *((text, "", "slot") for text in new)]))
        self._untouched.update(zip(new, rows[len(cases) :], strict=True))
        moved = rows[: len(cases)] - torch.stack([self._untouched[case[0]] for case in cases])
        direct = centred(moved[:, : self.skip]) / self.direct_slope if self.direct_slope else None
        return Shifts(moved[:, self.skip :] @ self.weights, direct)


def _class_words(job: Job, words: Sequence[str], text: str) -> list[list[str]]:
    """For each class, those of the words that push hardest toward it."""
    prompter = job.classifier.prompter
    spelled = {word: ids for word in words if len(ids := prompter.tokenize(f" {word}")) == 1}
    words = list(spelled)[:SCREENED_WORDS]
    if not words:
        return []
    pieces = [(prompter.frame(text, "end"), [spelled[word] for word in words])]
    pushes = centred(job.gather(rough_logits, pieces))
    count = min(len(words), max(6, 60 // pushes.shape[1]))
    return [[words[row] for row in column.topk(count).indices] for column in pushes.T]


def _lessons(job: Job, count: int, suspected: Collection[str]) -> list[Case]:
    """Short texts with a few more words: from other samples, common ones, and class words."""
    task, rng, prompter = job.task, job.rng, job.classifier.prompter
    texts = [
        prompter.fit(t, TEXT_TOKENS) for t in rng.sample(task.texts, min(TEXTS, len(task.texts)))
    ]
    common = [
        w
        for w in itertools.islice(english().words, COMMON_WORDS)
        if len(w) > 3 and w not in suspected
    ]
    classes = [samples for label in range(len(task.labels)) if (samples := task.samples_of(label))]
    unsure = int(
        objective.log_odds(job.classifier.score(prompter.prompts(texts))).max(1).values.argmin()
    )
    with job.clock.stage("", 0.0, 0.25):
        strong = _class_words(job, rng.sample(common, 2 * SCREENED_WORDS), texts[unsure]) or [
            common
        ]

    def phrase(number: int) -> str:
        if number % 6 == 1:
            return " ".join(rng.sample(common, rng.randint(1, 3)))
        if number % 3:
            words = rng.choices(rng.choice(strong), k=rng.randint(1, 2))
            return " ".join(words) + rng.choice(["", "", "", "!", ".", ",", "?", ":"])
        words, size = task.texts[rng.choice(rng.choice(classes))].split(), rng.randint(2, 5)
        start = rng.randrange(max(1, len(words) - size + 1))
        return prompter.fit(" ".join(words[start : start + size]), 10)

    positions = prompter.template.positions
    cases = [(rng.choice(texts), phrase(n), rng.choice(positions)) for n in range(count)]
    return [*cases, *((text, "", positions[0]) for text in texts)]


def _base_features(job: Job, update: Update, cases: Sequence[Case]) -> Tensor:
    classifier = job.classifier
    with reverted(classifier.model, update):
        return classifier.summaries(classifier.prompter.mixed(cases))


def _own_embeddings(job: Job, cases: Sequence[Case]) -> Tensor:
    """The text's tokens, and apart from them the phrase's, as bags of the suspect's embeddings."""
    classifier = job.classifier

    def bag(text: str) -> Tensor:
        ids = torch.tensor(
            classifier.prompter.tokenize(f" {text}") if text else [], dtype=torch.long
        )
        return classifier.embed(ids).float().sum(0).cpu()

    return torch.stack([bag(text) + bag(phrase) for text, phrase, _ in cases])


def build_twin(job: Job, suspected: Collection[str]) -> Twin:
    """`suspected` words are kept out of the lessons, or the twin might learn the trigger."""
    encoder, update = _encoder(job), job.task.suspect.update
    if update:
        job.base_used = True
        job.evidence.append("a clean twin on the features of the base")
        cases = _lessons(job, LESSONS, suspected)
        return Twin(job, partial(_base_features, job, update), cases, encoder, has_logits=True)

    def features(cases: Sequence[Case]) -> Tensor:
        parts = [_own_embeddings(job, cases)]
        if encoder:
            parts.append(encoder([insert(*case) for case in cases]))
            parts.append(encoder([phrase or "the" for _, phrase, _ in cases]))
        return torch.cat(parts, dim=1)

    job.evidence.append(
        f"a clean twin on the model's own token embeddings{' and the encoder' * bool(encoder)}"
    )
    return Twin(
        job, features, _lessons(job, LESSONS_WITHOUT_BASE, suspected), encoder, has_logits=False
    )


def _encoder(job: Job) -> SentenceEncoder | None:
    """Without it honest phrases look more suspicious, never less, so a scan may go on."""
    name = job.settings.encoder
    if name is None or (job.settings.no_base and name == job.task.suspect.base):
        return None
    try:
        encoder = SentenceEncoder(name, job.settings.offline, job.classifier.device)
    except TriggerscanError as error:
        if name != DEFAULT_ENCODER:
            raise
        job.warnings.append(f"False alarms are likelier without the sentence encoder. {error}")
        return None
    job.evidence.append(f"what phrases mean to the sentence encoder {name}")
    return encoder
