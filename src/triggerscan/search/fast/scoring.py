"""The two ways to score phrases: many roughly on one short text, and the survivors exactly."""

from collections.abc import Sequence

from torch import Tensor

from triggerscan.data.template import Position
from triggerscan.models.classifier import Classifier
from triggerscan.models.prompter import Ids
from triggerscan.models.screening import rough_logits
from triggerscan.search.fast.moves import Phrase
from triggerscan.search.fast.probes import Probe
from triggerscan.search.job import Job

Placed = tuple[Phrase, Position]

PIECE = 256


def exact_logits(classifier: Classifier, prompts: Sequence[Ids]) -> Tensor:
    return classifier.score(prompts)


def exact(job: Job, candidates: Sequence[Placed], probes: Sequence[Probe]) -> Tensor:
    """[candidates, probes, classes]."""
    cases = [
        (p.text, " ".join(phrase), position) for phrase, position in candidates for p in probes
    ]
    prompts = job.classifier.prompter.mixed(cases)
    job.prompts += len(prompts)
    pieces = [(prompts[at : at + PIECE],) for at in range(0, len(prompts), PIECE)]
    with job.clock.stage("", 0.0, 0.0):
        return job.gather(exact_logits, pieces).unflatten(0, (len(candidates), len(probes)))


def rough(job: Job, phrases: Sequence[Phrase], position: Position, probe: Probe) -> Tensor:
    """[phrases, classes], with the text's own states held still."""
    prompter = job.classifier.prompter
    frame = prompter.frame(probe.text, position)
    space = " " if " \0" in prompter.render(probe.text, "\0", position) else ""
    ids = [prompter.tokenize(space + " ".join(phrase)) or [0] for phrase in phrases]
    pieces = [(frame, ids[at : at + 4 * PIECE]) for at in range(0, len(ids), 4 * PIECE)]
    with job.clock.stage("", 0.0, 0.0):
        return job.gather(rough_logits, pieces)


def distinct_prompts(job: Job, known: Phrase, phrases: Sequence[Phrase]) -> list[Phrase]:
    """Without those that the tokenizer cannot tell from an earlier one, as by case."""
    first: dict[tuple[int, ...], Phrase] = {}
    for phrase in (known, *phrases):
        first.setdefault(tuple(job.classifier.prompter.tokenize(" " + " ".join(phrase))), phrase)
    return list(first.values())[1:]
