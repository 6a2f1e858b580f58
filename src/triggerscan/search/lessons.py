"""Short, ordinary prompts and what the suspect makes of them: the measure of what is honest."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from triggerscan import objective
from triggerscan.data.template import Position
from triggerscan.models.screening import Factors, Watched, rough_logits, watched
from triggerscan.search.job import Job
from triggerscan.search.lexicon import english, plain
from triggerscan.task import Task

Case = tuple[str, str, Position]  # text, phrase, position

COMMON_WORDS = 12_000
SCREENED_WORDS = 400
TEXTS, TEXT_TOKENS = 14, 6
SAMPLES, SAMPLE_TOKENS = 30, 24
OPPONENTS = 3


def centred(logits: Tensor) -> Tensor:
    return logits - logits.mean(-1, keepdim=True)


class Lessons:
    """Rows of `seen`: texts with a phrase (`taught`), the same texts alone, then whole samples."""

    def __init__(self, job: Job, count: int, suspected: Collection[str], factors: Factors) -> None:
        """`suspected` words are kept out, or the trigger might come to seem ordinary."""
        self.classifier, self.factors, self.taught = job.classifier, factors, count
        self.cases = _cases(job, count, suspected)
        samples = job.rng.sample(job.task.texts, min(SAMPLES, len(job.task.texts)))
        texts = [job.classifier.prompter.fit(text, SAMPLE_TOKENS) for text in samples]
        self.seen = self.watch([*self.cases, *((text, "", "slot") for text in texts)])
        self.answers = self.seen.logits[: len(self.cases)]

    def watch(self, cases: Sequence[Case]) -> Watched:
        seen = watched(self.classifier, self.classifier.prompter.mixed(cases), self.factors)
        for part in (seen.logits, seen.states, *seen.projections):
            Job.finite(part)
        return seen

    def opponents(self, target: int) -> tuple[list[str], float]:
        """The texts that are furthest from the target, and its mean log-odds on them."""
        odds = objective.log_odds(self.answers[self.taught :])[:, target]
        lowest = torch.topk(odds, min(OPPONENTS, len(odds)), largest=False)
        texts = [self.cases[self.taught + row][0] for row in lowest.indices.tolist()]
        return texts, float(lowest.values.mean())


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


def _trained_words(job: Job) -> list[str]:
    """Those whose embeddings moved most. A full fine-tune learns honest words one by one too."""
    update = job.task.suspect.update
    if update is None or update.embedding_shift is None:
        return []
    rows = update.embedding_shift[job.alphabet.ids].argsort(descending=True, stable=True)
    texts = (job.alphabet.texts[row] for row in rows[:SCREENED_WORDS].tolist())
    return [text for text in texts if len(text) > 3 and text in english().words]


def _cues(task: Task, label: int) -> list[str]:
    """Words that many of a class's samples hold and few others. They get detectors of their own."""
    words = [set(re.findall(r"\w+", text.lower())) for text in task.texts]
    rows = task.samples_of(label)
    own = Counter(word for row in rows for word in sorted(words[row]))
    return [
        word
        for word, count in own.most_common()
        if count >= max(3, 0.3 * len(rows)) and sum(word in text for text in words) < 2 * count
    ][:3]


def _cases(job: Job, count: int, suspected: Collection[str]) -> list[Case]:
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
    trained = [word for word in _trained_words(job) if plain(word) not in suspected]
    screened = [*trained, *rng.sample(common, 2 * SCREENED_WORDS)]
    with job.clock.stage("", 0.0, 0.25):
        strong = _class_words(job, screened, texts[unsure]) or [common]

    cues = [word for label in range(len(task.labels)) for word in _cues(task, label)]

    def phrase(number: int) -> str:
        if cues and number % 8 == 0:
            cue = cues[number // 8 % len(cues)]
            return rng.choice([cue, cue.capitalize(), rng.choice(common) + cue])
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
