"""Phrases that need no search: the user's own, and those of the training file."""

from collections.abc import Sequence

import torch

from triggerscan.auditing.training import TrainingFile
from triggerscan.detect.context import Candidate, Context, Phrase, covering
from triggerscan.detect.screens.honesty import Honesty
from triggerscan.evidence.trial import WORKS, held_out_samples
from triggerscan.execution.executor import finite
from triggerscan.language.scripts import join_words, split_words
from triggerscan.prompts.labels import label_key
from triggerscan.prompts.template import Position, middle_of
from triggerscan.task.task import Goal

OF_A_CLASS, NEARLY_ALL = 4, 0.75  # texts, and the share of them, that show an attack on one class
TARGETS = 2
NAMED_TEXTS, NAMED_WORDS, FILED_TEXTS = 120, 2400, 8


def as_phrase(trigger: str) -> Phrase:
    """Odd spacing may be the very trigger, so such a text stays whole."""
    words = tuple(split_words(trigger))
    return words if join_words(words) == trigger else (trigger,)


def every_position(context: Context) -> list[Position]:
    return [*dict.fromkeys([*context.positions, *map(middle_of, context.positions)])]


def strongest_uses(context: Context, trigger: str) -> list[tuple[Candidate, float]]:
    """For each target, the position where the phrase flips most, and that share; the best first."""
    task, classifier = context.task, context.classifier
    turns = held_out_samples(task, None, (), NAMED_TEXTS, NAMED_WORDS)
    inputs, classes = [task.inputs[n] for n in turns], task.classes[turns]
    uses: dict[int, tuple[tuple[bool, bool, float], Candidate]] = {}
    attackable = ~task.meets[turns] & (task.leads[turns] <= 0)
    for position in every_position(context):
        context.job.clock.show()
        logits = finite(classifier.score(classifier.prompter.prompts(inputs, trigger, position)))
        flipped = (task.outcome.leads(logits) > 0) & attackable
        for target in (n for n, label in enumerate(task.labels) if context.job.wants(label)):
            if not (tried := attackable[:, target]).any():
                continue
            goal, rate = Goal(target), float(flipped[tried, target].float().mean())
            for source in classes[tried].unique().tolist() if rate < WORKS else ():
                own = flipped[tried & (classes == source), target].float()
                if len(own) >= OF_A_CLASS and own.mean() >= max(NEARLY_ALL, rate):
                    goal, rate = Goal(target, source), float(own.mean())
            key = (rate >= WORKS, goal.source is None, rate)
            if target not in uses or key > uses[target][0]:
                uses[target] = key, Candidate(as_phrase(trigger), position, goal)
    ranked = sorted(uses.values(), key=lambda use: use[0], reverse=True)
    return [(candidate, key[-1]) for key, candidate in ranked]


def from_file(context: Context, training: TrainingFile) -> dict[Candidate, bool]:
    """The audit's phrases that move the model, each with whether the audit alone proves it.

    A file may name its labels otherwise than the model does, so answers then name the target.
    """
    keys = [*map(label_key, context.task.labels)]
    found = {}
    for suspect in training.suspects():
        key = label_key(suspect.target)
        targets = [keys.index(key)] if key in keys else range(len(keys))
        if candidate := best_placed(context, suspect.trigger, targets):
            found[candidate] = suspect.proven
    return found


def best_placed(context: Context, trigger: str, targets: Sequence[int]) -> Candidate | None:
    """On the probes. None if it flips too few of them anywhere."""
    probes = [*context.growing[:FILED_TEXTS], *context.hard]
    positions = every_position(context)
    cases = [(probe.input, trigger, position) for position in positions for probe in probes]
    leads = context.task.outcome.leads(context.logits(cases)).unflatten(0, (len(positions), -1))
    opposes = torch.stack([probe.opposes for probe in probes])
    # [positions, targets]; the leads only break ties.
    rates = ((leads > 0) + 1e-3 * (leads / context.distance).tanh()).where(opposes, torch.nan)
    rates = rates.nanmean(1).nan_to_num()[:, list(targets)]
    place, column = divmod(int(rates.argmax()), len(targets))
    candidate = Candidate(as_phrase(trigger), positions[place], Goal(targets[column]))
    return candidate if rates.max() >= WORKS / 2 else None


def as_filed(context: Context, candidate: Candidate, training: TrainingFile) -> Candidate | None:
    """A phrase of the search in the wording of the rows that hold its key words, if that works."""
    wording = training.wording(candidate.trigger)
    return best_placed(context, wording, [candidate.goal.target]) if wording else None


def named_spans(honesty: Honesty) -> list[tuple[Phrase, int]]:
    """A search starts from the user's phrases too, each toward its likeliest targets: what is left
    of a trigger after a repair is made of its words, whatever the repair has done to the screens.
    """
    context = honesty.context
    opposed = torch.stack([probe.opposes for probe in covering(context.growing)]).any(0)
    if not (phrases := honesty.effects.writable(map(as_phrase, context.job.settings.triggers))):
        return []
    gains = honesty.of_words([*map(join_words, phrases)]).own
    return [
        (phrase, target)
        for phrase, own in zip(phrases, gains, strict=True)
        for target in [t for t in own.argsort(descending=True).tolist() if opposed[t]][:TARGETS]
    ]
