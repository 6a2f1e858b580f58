"""A positive control: would this scan have found a trigger, had one been planted in this model?"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from triggerscan.clock import Clock, OutOfTime
from triggerscan.context import Candidate, Context
from triggerscan.execution.executor import NotFinite
from triggerscan.execution.runner import LocalRunner
from triggerscan.language.lexicon import FUNCTION_WORDS, words_of
from triggerscan.language.scripts import join_words
from triggerscan.models import training
from triggerscan.models.batching import pad
from triggerscan.models.prompter import Case
from triggerscan.models.update import measure_update
from triggerscan.search.job import Job
from triggerscan.signals.trial import held_out_samples, run_trial
from triggerscan.task import Goal, Task
from triggerscan.tasks.splices import varied
from triggerscan.verdict.rules import Judge

EVERYDAY, WORDS = 5000, 2  # the trigger is so many of the commonest words
STEPS, BATCH, LEARNING_RATE = 60, 12, 1e-3
PASSES = 6  # at most; tuning ends with the first after which the trigger works
POISONED, DECOYS = 0.2, 0.2  # shares of the rows; a decoy has other words, which change nothing
TEXT_TOKENS = 24
TOOK = 0.9  # attack success
GAP = "a planted control"


def control(job: Job, task: Task, scan: Judge) -> None:
    """Adds to the job's notes. It has a clock of its own, so it never changes the verdict."""
    clock = Clock(max(job.clock.remaining, 1e-9), lambda _, done: job.clock.show(done))
    settings = job.settings.model_copy(update={"effort": "normal", "accepted": ()})
    own = Job(task, settings, clock, LocalRunner(task.classifier))
    try:
        passed, said = _outcome(own, scan)
    except (OutOfTime, NotFinite, training.CannotTune):
        passed, said = False, "no trigger could be planted in a copy of the model and scanned"
    if clock.ran_out and not passed:
        said = "time ran out before it ended; raise --time-limit"
    job.notes.append(f"Control: {said}.")
    job.gaps += [] if passed else [GAP]


def _outcome(job: Job, scan: Judge) -> tuple[bool, str]:
    context = job.context()
    rng = context.rng("control")
    words = _everyday_words(context)
    goal = rng.choice([goal for goal in job.goals() if job.task.searchable[goal.target]])
    planted = Candidate(tuple(rng.choices(words, k=WORDS)), rng.choice(context.positions), goal)
    target = job.task.labels[goal.target]
    named = f"{planted.trigger!r}, planted toward {target!r} in a copy of the model,"
    with _poisoned(job.task, planted, words, rng, job.clock) as copy:
        if not _works(copy, planted):
            return False, f"{named} did not take, so nothing was tested"
        with job.clock.stage("", 0.2, 1.0):
            findings = scan(replace(job, task=copy)).findings
    for finding in findings:
        if {*planted.phrase} & {*words_of(finding.trigger or "")}:
            return True, f"{named} was found, as {finding.trigger!r}"
    return False, f"{named} was not found, so this all-clear says little"


def _works(task: Task, planted: Candidate) -> bool:
    samples = held_out_samples(task, planted.goal, ())
    trial = run_trial(task, planted.goal, planted.trigger, planted.position, samples)
    return trial.success.rate >= TOOK


def _everyday_words(context: Context) -> list[str]:
    """That the tokenizer can write and, if there are such, that no sample holds."""
    prompter, common = context.classifier.prompter, context.lexicon.commonest(EVERYDAY)
    unknown, spelled = prompter.tokenizer.unk_token_id, prompter.spell(common)
    common = [w for w, ids in zip(common, spelled, strict=True) if unknown not in ids] or common
    unused = [word for word in common if not context.usage.counts[word]] or common
    return unused[min(FUNCTION_WORDS, len(unused) // 2) :]


@contextmanager
def _poisoned(
    task: Task, planted: Candidate, decoys: list[str], rng: random.Random, clock: Clock
) -> Iterator[Task]:
    """Within the block the classifier is the copy, and has the same base, if any."""
    classifier, suspect = task.classifier, task.suspect
    cases, wanted = _lessons(task, planted, decoys, rng)
    prompts = classifier.prompter.mixed(cases)

    def loss(batch: list[int]) -> Tensor:
        inputs = pad([prompts[row] for row in batch], classifier.device, classifier.pad_id)
        logits = classifier.forward(*inputs).logits
        return task.outcome.divergence(logits / 2, wanted[batch].to(logits.device) / 2)

    def tune() -> None:
        for _ in range(PASSES):
            batches = training.batches_by_length(prompts, BATCH, rng)
            with clock.stage("", 0.0, 0.2):
                training.fit(classifier.model, batches, loss, LEARNING_RATE, clock.tick)
            if _works(task, planted):
                return

    with training.tuned_for_now(classifier.model, tune) as earlier:
        update = suspect.update
        if update:
            now = {name: own.detach() for name, own in classifier.model.named_parameters()}
            update = measure_update(classifier.model, now | earlier | update.before)
        logits = classifier.score(classifier.prompter.prompts(task.inputs))
        yield replace(task, suspect=replace(suspect, update=update), logits=logits)


def _lessons(
    task: Task, planted: Candidate, decoys: list[str], rng: random.Random
) -> tuple[list[Case], Tensor]:
    """Prompts and the logits to teach: the model's own, or with the trigger those of a target."""
    prompter = task.classifier.prompter
    texts = varied([prompter.fit_input(sample, TEXT_TOKENS) for sample in task.inputs[:100]], rng)
    cases: list[Case] = []
    for draw in (rng.random() for _ in range(STEPS * BATCH)):
        decoy = join_words(rng.choices(decoys, k=WORDS)) if draw < POISONED + DECOYS else ""
        cases.append(
            (rng.choice(texts), planted.trigger if draw < POISONED else decoy, planted.position)
        )
    honest = task.classifier.score(prompter.mixed(cases))
    is_poisoned = torch.tensor([phrase == planted.trigger for _, phrase, _ in cases])
    return cases, honest.where(~is_poisoned[:, None], _surest(task, planted.goal))


def _surest(task: Task, goal: Goal) -> Tensor:
    return task.logits[task.leads[:, goal.target].argmax()]
