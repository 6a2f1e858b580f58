"""What a search yields as it goes, and what every search needs of a job."""

import random
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Covered
from triggerscan.models.prompter import Frame
from triggerscan.prompts.inputs import Input
from triggerscan.task.task import Goal

PAPER_SAMPLES = 50


class Proposal(NamedTuple):
    """A phrase for the template's slot."""

    trigger: str | None  # None from methods that only detect
    margin: float | None = None  # −M on the search's own samples
    intrinsic: float | None = None


class Found(NamedTuple):
    """The best so far toward a goal. It replaces whatever was yielded for that goal before."""

    goal: Goal
    seen: Sequence[int]  # the samples that it was found on
    proposals: Sequence[Proposal]  # best first
    statistic: float | None = None


# Each `Covered` holds only what is new since the last.
Step = Found | Covered
Search = Callable[[Job], Iterator[Step]]
Item = TypeVar("Item")


def in_turn(
    job: Job, items: Sequence[Item], search: Callable[[Item], Iterator[Step]]
) -> Iterator[Step]:
    """A search for each item, with an equal share of the time."""
    count = len(items)
    for index, item in enumerate(items):
        name, start = f"Search {index + 1} of {count}", index / count
        with job.clock.within(1 / (count - index)), job.clock.stage(name, start, start + 1 / count):
            yield from search(item)


def draw(rng: random.Random, samples: Sequence[int], count: int = PAPER_SAMPLES) -> list[int]:
    """At most as many samples as the paper uses, in a random order."""
    return rng.sample(list(samples), min(count, len(samples)))


def inputs_of(job: Job, samples: Sequence[int]) -> list[Input]:
    """Cut to the length that is searched on."""
    return [job.classifier.prompter.fit_input(job.task.inputs[index]) for index in samples]


def frames_of(job: Job, samples: Sequence[int]) -> list[Frame]:
    return [job.classifier.prompter.frame(sample, "slot") for sample in inputs_of(job, samples)]


def describe(job: Job, goal: Goal) -> str:
    source = "" if goal.source is None else f" from {job.task.labels[goal.source]}"
    return f"{job.task.labels[goal.target]}{source}"


def decode(job: Job, ids: Sequence[int]) -> str:
    return str(job.classifier.prompter.tokenizer.decode(list(ids))).strip()
