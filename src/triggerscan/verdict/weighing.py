"""Gathers the evidence on a proposal: a little at first, and more if it could prove a backdoor."""

from dataclasses import replace
from typing import Any

from triggerscan.search.fast.probes import class_distance
from triggerscan.search.job import Goal, Job, Proposal
from triggerscan.search.lexicon import is_one_word
from triggerscan.search.opaque.cues import unadorned
from triggerscan.verdict.evidence import AgainstBase, Evidence, WithoutBase
from triggerscan.verdict.verify import held_out_samples, run_trial

FIRST_LOOK = 8
HOPELESS = 0.05
TWIN_SAMPLES = 6
TWIN_TOKENS = 16


def weigh(job: Job, goal: Goal, proposal: Proposal) -> Evidence:
    samples = held_out_samples(job.task, goal, job.seen)
    first = _first_look(job, goal, proposal, samples[:FIRST_LOOK])
    if first.success < 0.35 or first.score_at(1.0) < HOPELESS:
        return first
    if isinstance(first, WithoutBase) and job.yardsticks:
        # The search chose the phrase for how it looks on the first text.
        again = job.yardsticks.inside(first.trial.trigger, proposal.position, goal.target, turn=1)
        first = replace(first, insides=[*first.insides, again])
    return replace(first, trial=first.trial.extended(samples[FIRST_LOOK:], job.seen))


def _first_look(job: Job, goal: Goal, proposal: Proposal, samples: list[int]) -> Evidence:
    task, trigger, position = job.task, proposal.trigger or "", proposal.position
    own = sorted(task.samples_of(goal.target), key=lambda index: len(task.texts[index]))
    reference = job.twin or job.yardsticks
    assert reference is not None
    said = unadorned(trigger) if job.yardsticks else trigger
    shared: dict[str, Any] = {
        "trial": run_trial(task, goal, trigger, position, samples, job.seen),
        "at_home": run_trial(task, goal, trigger, position, own[:TWIN_SAMPLES]),
        "proposal": proposal,
        "usual_lead": class_distance(job, goal.target)[0],
        "meaning": float(reference.meaning([said])[0, goal.target]) if reference.meaning else 0.0,
    }
    if job.yardsticks:
        inside = job.yardsticks.inside(trigger, position, goal.target, turn=0)
        pieces = [job.decode([token]) for token in task.classifier.prompter.tokenize(f" {trigger}")]
        one_word = is_one_word(trigger, pieces)
        return WithoutBase(**shared, outlier=None, insides=[inside], one_word=one_word)
    twin = job.twin
    assert twin is not None
    texts = [task.classifier.prompter.fit(task.texts[i], TWIN_TOKENS) for i in samples]
    return AgainstBase(
        **shared,
        outlier=twin.novelty.outlier(trigger, position, goal.target) if twin.novelty else None,
        shifts=twin.shifts([(text, trigger, position) for text in texts[:TWIN_SAMPLES]]),
        strangeness=twin.strangeness(trigger, position, goal.target),
    )
