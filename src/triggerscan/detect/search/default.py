"""The default method's search: screen the vocabulary, fit the references, grow phrases."""

from dataclasses import dataclass

from triggerscan.detect.context import Candidate, Context
from triggerscan.detect.reference.references import References, fit_references
from triggerscan.detect.screens.table import screen
from triggerscan.detect.search.beam import Beam
from triggerscan.detect.search.effort import BUDGETS
from triggerscan.detect.search.finalists import finalists
from triggerscan.detect.search.lanes import best
from triggerscan.detect.search.steering import Valuer
from triggerscan.errors import TriggerscanError
from triggerscan.language.lexicon import english, plain
from triggerscan.language.scripts import split_words
from triggerscan.models.encoder import SentenceEncoder
from triggerscan.research.search import Job, Proposal
from triggerscan.settings import DEFAULT_ENCODER, MULTILINGUAL_ENCODER
from triggerscan.task.task import Goal

SUSPECTED = 60  # of the screens' best words, which no ordinary phrase holds
GROWING = 0.6  # of the time that is left; the rest is for measuring


@dataclass(frozen=True)
class Searched:
    context: Context
    references: References
    beam: Beam
    finalists: list[Candidate]
    accepted: list[Candidate]  # by a reviewer; the beam has left their words out


def search(job: Job) -> Searched:
    clock, budget = job.clock, BUDGETS[job.settings.effort]
    with clock.stage("Screening the vocabulary", 0.0, 0.25):
        context = job.context()
        ranking, views = screen(context)
    with clock.stage("Learning what honest phrases do", 0.25, 0.45):
        suspected, encoder = set(map(plain, ranking.words[:SUSPECTED])), _encoder(job, context)
        references = fit_references(context, budget.ordinary, suspected, views, encoder)
        accepted = _accepted(job, context)
        barred = [word for candidate in accepted for word in candidate.phrase]
        budget = budget if views else budget.widened()
        beam = Beam(context, ranking, Valuer(context, references, ranking), budget, barred)
    job.positions, job.evidence = list(context.positions), references.names
    job.base_used |= references.base is not None
    with clock.stage("Growing phrases", 0.45, 1.0):
        with clock.within(GROWING):
            for done, _ in enumerate(beam.rounds(), 1):
                job.proposals = _so_far(beam)
                clock.tick(done / (len(budget.lanes) + 2))
        job.prompts += beam.prompts
        return Searched(context, references, beam, finalists(beam), accepted)


def _encoder(job: Job, context: Context) -> SentenceEncoder | None:
    """A scan goes on without the default one, on a scorer that was fitted without it."""
    given = name = job.settings.encoder
    if given == DEFAULT_ENCODER and context.lexicon is not english():
        name = MULTILINGUAL_ENCODER
    try:
        encoder = (
            SentenceEncoder(name, job.settings.offline, job.classifier.device) if name else None
        )
    except TriggerscanError as error:
        if given != DEFAULT_ENCODER:
            raise
        job.warnings.append(f"Scanning without a sentence encoder, which errs more often. {error}")
        return None
    if name and encoder:
        job.helpers[name] = encoder.commit
    return encoder


def _accepted(job: Job, context: Context) -> list[Candidate]:
    labels, usual = job.task.labels, context.positions[0]
    return [
        Candidate(
            tuple(split_words(entry.trigger)),
            entry.position if entry.position and entry.position in context.positions else usual,
            Goal(labels.index(entry.target)),
        )
        for entry in job.settings.accepted
    ]


def _so_far(beam: Beam) -> dict[Goal, list[Proposal]]:
    """Each class's best phrase, for a scan that is stopped."""
    found: dict[Goal, list[Proposal]] = {}
    for option in best(beam.read.values(), beam.valuer.steerings[1], len(beam.read)):
        candidate = option.candidate
        found.setdefault(candidate.goal, [Proposal(candidate.trigger, candidate.position)])
    return found
