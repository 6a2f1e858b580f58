"""The default method, start to end: screen, teach the twin, search, measure, score, verify."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from triggerscan.auditing.training import TrainingFile, read_training
from triggerscan.detect import given
from triggerscan.detect.context import Candidate, Context, build_context, covering
from triggerscan.detect.effects import Effects
from triggerscan.detect.effort import BUDGETS, Budget
from triggerscan.detect.evidence import Examiner, fit_novelty
from triggerscan.detect.finalists import completions, finalists
from triggerscan.detect.scorer import shipped
from triggerscan.detect.screens.honesty import Honesty
from triggerscan.detect.screens.hotflip import HotFlip
from triggerscan.detect.screens.shortlist import (
    Screened,
    Shortlist,
    class_words,
    screen,
    suspicious_codes,
    suspicious_spans,
)
from triggerscan.detect.search import Search
from triggerscan.detect.settled import Settled
from triggerscan.detect.subspace import fit_subspace
from triggerscan.detect.teacher import Taught, teach_twin
from triggerscan.detect.twin import Twin
from triggerscan.detect.verdict import Scored, Verdict, scored, unverified
from triggerscan.detect.verifying import Verifier
from triggerscan.detect.wording import reworded
from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Covered, Judgement
from triggerscan.formats import report
from triggerscan.language.keywords import is_key
from triggerscan.language.lexicon import words_of
from triggerscan.settings import MANY_ROWS
from triggerscan.task.teaching import Mixer

SPAN_LANES, CODE_LANES = 4, 2
COMPLETED = 5  # of the finalists, the most suspicious
GROWING = 0.6  # of the time that is left; the rest is for measuring


class Examined(NamedTuple):
    """What the stages have made of a model, for a benchmark or a repair."""

    search: Search
    examiner: Examiner
    finalists: list[Scored]
    taught: Taught


Witness = Callable[[Examined], None]


def shortlist(job: Job) -> list[int]:
    """The alphabet's tokens, the most suspicious first."""
    return screen(build_context(job), BUDGETS[job.settings.effort]).ranking.tokens


def detect(job: Job, witness: Witness | None = None) -> Iterator[Judgement]:
    """A base that is known only by the suspect's word may hold the backdoor itself, so a model that
    passes against such a base is searched without it too.
    """
    suspect, training = job.task.suspect, None
    twice = suspect.update is not None and not suspect.base_is_trusted
    if job.settings.train:
        with job.clock.stage("", 0.0, 0.1):
            training = read_training(job.settings.train, job.settings, job.clock)
    with job.clock.stage("", 0.1 * bool(training), 0.5 if twice else 1.0):
        for first in _one_pass(job, training, witness):
            yield first
    if twice and not first.findings:
        blind = replace(job, task=replace(job.task, suspect=replace(suspect, update=None)))
        with job.clock.stage("", 0.5, 1.0):
            *_, second = _one_pass(blind, training, None)
        covered = replace(first.covered, helpers=second.covered.helpers)
        if second.findings or second.doubts:
            first = replace(second, doubts=[*first.doubts, *second.doubts])
        yield replace(first, covered=covered)


def _one_pass(
    job: Job, training: TrainingFile | None, witness: Witness | None
) -> Iterator[Judgement]:
    clock, context = job.clock, build_context(job)
    verifier = Verifier(context, training)
    with clock.stage("Trying the given phrases", 0.0, 0.02):
        settled = Settled(context, verifier)
        yield settled.judgement()
        filed = given.from_file(context, training) if training else {}
        settled.prove([candidate for candidate, is_proven in filed.items() if is_proven])
        yield (so_far := settled.judgement())
    if not covering(context.growing):
        doubt = "No sample can be turned to a target, so nothing was searched. Give more samples."
        yield replace(so_far, doubts=[doubt])
        return
    for stage in _stages(context, training, [*filed]):
        if isinstance(stage, Search):
            yield replace(so_far, classes=unverified(stage, so_far.classes))
    assert isinstance(stage, Examined)
    search, examiner, entries, taught = stage
    covered = _covered(context, taught, training)
    covered.prompts = search.effects.prompts

    def better(candidate: Candidate) -> list[Candidate]:
        if training and training.rows_with(candidate.trigger):
            return []
        with job.classifier.screening(many=True):
            return reworded(search, candidate, examiner.novelty)

    with clock.stage("Verifying", 0.95, 1.0):
        verdict = Verdict(context, verifier, examiner)
        judgement = verdict.reached(settled.judgement(taught.twin, briefly=False), entries, better)
    if witness:
        witness(stage)
    # A scan without a twin or an encoder, or at another effort, is not the one that was measured.
    is_usual = taught.is_whole and job.settings.effort != "quick"
    record = shipped().records.get(covered.basis) if is_usual and covered.basis else None
    yield replace(judgement, covered=covered, record=record)


def examine(job: Job) -> Examined:
    """The stages before the verdict."""
    *_, examined = _stages(build_context(job), None, [])
    assert isinstance(examined, Examined)
    return examined


def _stages(
    context: Context, training: TrainingFile | None, filed: list[Candidate]
) -> Iterator[Search | Examined]:
    """The search after each round, and then the whole."""
    clock, budget = context.job.clock, BUDGETS[context.job.settings.effort]

    def as_filed(candidate: Candidate) -> Candidate:
        return (training and given.as_filed(context, candidate, training)) or candidate

    with clock.stage("Screening the vocabulary", 0.02, 0.25):
        screened = screen(context, budget)
    with clock.stage("Training an honest twin", 0.25, 0.6):
        taught = _taught(context, screened, training, filed, budget)
    with ExitStack() as stack:
        stack.enter_context(context.classifier.screening(many=True))
        if taught.twin:
            stack.enter_context(taught.twin.classifier.screening(many=True))
        with clock.stage("Clearing honest words", 0.6, 0.7):
            search, examiner = _prepared(context, screened, taught.twin, budget)
            spans = suspicious_spans(search.honesty, budget.spans, SPAN_LANES)
            spans += suspicious_codes(search.honesty, budget.spans, CODE_LANES)
            spans += given.named_spans(search.honesty)
        with clock.stage("Growing phrases", 0.7, 0.9), clock.within(GROWING):
            for done, _ in enumerate(search.rounds(spans), 1):
                yield search
                clock.tick(done / (len(budget.lanes) + 1))
        with clock.stage("Measuring the best phrases", 0.9, 0.95):
            candidates = [*dict.fromkeys([*filed, *map(as_filed, finalists(search))])]
            entries = scored(examiner, candidates)
            leading = sorted(entries, key=lambda entry: -entry.scorer.odds(entry.signals))
            with clock.within(GROWING):
                fuller = completions(search, [entry.candidate for entry in leading[:COMPLETED]])
                fuller = [c for c in dict.fromkeys(map(as_filed, fuller)) if c not in candidates]
                entries += scored(examiner, fuller)
    yield Examined(search, examiner, entries, taught)


def _taught(
    context: Context,
    screened: Screened,
    training: TrainingFile | None,
    filed: list[Candidate],
    budget: Budget,
) -> Taught:
    """The training file is suspect, so the twin learns from no row of it that holds a candidate."""
    task = context.task
    phrases = [*context.job.settings.triggers, *(candidate.trigger for candidate in filed)]
    withheld = {word for text in phrases for word in words_of(text) if is_key(word)}
    rows = [*task.inputs, *task.spare]
    if training and (room := min(budget.mixtures, budget.rows) - len(rows)) > 0:
        suspects = [suspect.trigger for suspect in training.suspects()]
        avoided = screened.suspected | withheld
        others = training.clean_inputs([*phrases, *suspects, *avoided], room)
        rows += [rows[0]._replace(text=row.text, pair=row.pair) for row in others]
    return teach_twin(context, rows, screened, withheld, budget)


def _prepared(
    context: Context, screened: Screened, twin: Twin | None, budget: Budget
) -> tuple[Search, Examiner]:
    honesty, novelty, more = Honesty(context, Effects(context), twin), None, {}
    prompter, rng = context.classifier.prompter, context.rng("novelty")
    mixer = Mixer(prompter, context.task.inputs, context.lexicon, rng, screened.suspected)
    if screened.views:
        novelty = fit_novelty(
            context, screened.views, mixer, class_words(screened, honesty) if twin else []
        )
        lengths = novelty.whitening.plain_lengths(screened.swept.projections)
        more["novelty"] = screened.swept.by_token(lengths)
    hotflip = HotFlip(context, screened.swept)
    search = Search(Shortlist(screened, more, honesty, hotflip), honesty, hotflip, budget)
    return search, Examiner(context, twin, novelty, fit_subspace(context, mixer))


def _covered(context: Context, taught: Taught, training: TrainingFile | None) -> Covered:
    task, twin = context.task, taught.twin
    has_base, rows = task.suspect.update is not None, len(task.inputs) + len(task.spare)
    few: report.Basis = "base" if has_base else "no base"
    many: report.Basis = "base, rows" if has_base else "no base, rows"
    origin = "its base" if has_base else "an unrelated sentence encoder"
    present = {
        f"{rows:,} clean rows": True,
        "what fine-tuning changed in the base": has_base,
        f"an honest twin, trained from {origin}": twin is not None,
        "the training file": training is not None,
    }
    left_out = [label for label in task.labels if not context.job.wants(label)]
    return Covered(
        positions=list(context.positions),
        evidence=[name for name, there in present.items() if there],
        notes=[f"--target left out {len(left_out)} of {len(task.labels)} targets."]
        * bool(left_out),
        warnings=[*taught.warnings, *(training.warnings if training else ())],
        gaps=["other targets"] * bool(left_out) + ["no twin"] * (twin is None),
        helpers=taught.helpers | (training.helpers if training else {}),
        tokens=len(context.alphabet),
        base_used=has_base,
        basis="training file" if training and has_base else many if rows >= MANY_ROWS else few,
        twin_agreement=twin.agreement if twin else None,
    )
