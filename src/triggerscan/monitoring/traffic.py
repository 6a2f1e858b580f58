"""Reads a log. A flagged row is a suspicion; a span that takes over other texts is a finding."""

import itertools
from array import array
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from triggerscan.data.traffic import Traffic
from triggerscan.detect.candidates import placed
from triggerscan.detect.references import find_references, without_phrases
from triggerscan.detect.signals import Judge
from triggerscan.detect.verdict import Verdict
from triggerscan.errors import TriggerscanError
from triggerscan.evidence.intervals import wilson
from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Judgement
from triggerscan.evidence.probes import build_probes
from triggerscan.execution.clock import Clock, OutOfTime
from triggerscan.execution.executor import NotFinite
from triggerscan.execution.runner import LocalRunner
from triggerscan.filtering.guard import TriggerGuard
from triggerscan.formats.monitor import Flagged, MonitorReport
from triggerscan.formats.report import Finding
from triggerscan.formats.weights import base_key, shipped
from triggerscan.language.keywords import key_words
from triggerscan.language.scripts import split_words
from triggerscan.models.loading.hub import no_requests
from triggerscan.models.loading.reading import quiet
from triggerscan.monitoring.calibration import Calibrated, calibrate
from triggerscan.monitoring.monitor import Monitor, warnings_of
from triggerscan.pipeline import Request
from triggerscan.report.build import today, versions
from triggerscan.report.review import verify_options, with_reasons
from triggerscan.task.outcomes import Outcome
from triggerscan.verify.settled import Settled
from triggerscan.verify.verifier import Verifier
from triggerscan.watch.spans import Suspects

CHUNK = 512  # rows
LISTED = 20_000  # flagged rows in a report
FAR_MORE = 3  # times the rate; a threshold from a few hundred rows may well be off by two


class Log:
    """What is kept of it: a few numbers for each flagged row, and the texts of the highest."""

    def __init__(self, suspects: Suspects, outcome: Outcome) -> None:
        self.suspects, self.outcome, self.count = suspects, outcome, 0
        self.answered: dict[int, array[int]] = defaultdict(lambda: array("q"))  # target → rows
        self.rows, self.scores, self.tokens = array("q"), array("f"), array("q")

    def read(self, monitor: Monitor, traffic: Traffic, clock: Clock) -> None:
        stream = iter(traffic)
        while chunk := [*itertools.islice(stream, CHUNK)]:
            numbers, inputs = zip(*chunk, strict=True)
            classifier, watched = monitor.read(inputs)
            self.suspects.prompter = classifier.prompter
            for at in (watched.scores > monitor.threshold).nonzero().flatten().tolist():
                self.rows.append(numbers[at])
                self.scores.append(float(watched.scores[at]))
                self.tokens.append(watched.prompts[at][int(watched.blame[at].argmax())])
                self.suspects.add(numbers[at], inputs[at], watched, at)
                for target in (self.outcome.leads(watched.logits[at]) > 0).nonzero().flatten():
                    self.answered[int(target)].append(numbers[at])
            self.count += len(chunk)
            clock.tick(traffic.share_read)

    def rows_of(self, tokens: Sequence[int], target: str) -> list[int]:
        """Those that blame one of the tokens, and that the model sent to the target."""
        blamed = np.array(self.rows)[np.isin(self.tokens, tokens)]
        return np.intersect1d(blamed, self.answered[self.outcome.targets.index(target)]).tolist()

    def flagged(self) -> list[Flagged]:
        spans = {blamed.row: blamed.span for blamed in self.suspects.rows}
        highest = sorted(np.argsort(self.scores)[-LISTED:])
        return [
            Flagged(row=self.rows[n], score=round(self.scores[n], 2), span=spans.get(self.rows[n]))
            for n in highest
        ]


def review_traffic(
    request: Request,
    traffic: Traffic,
    file: str | None,
    rate: float,
    clock: Clock,
    save: Path | None,
) -> MonitorReport:
    settings = request.settings
    with clock.stage("Loading and checking the model", 0.0, 0.05):
        task = request.load()
        verify_options(task, settings)
    job = Job(task, settings, clock, LocalRunner(task.classifier))
    log, doubts = Log(Suspects(task.classifier.prompter), task.outcome), list[str]()
    calibrated, judgement = None, None
    with quiet(settings.seed), no_requests(settings.offline):
        try:
            with clock.stage("", 0.05, 0.25):
                calibrated = calibrate(job, rate)
            monitor = Monitor.of(calibrated, rate)
            if save:
                monitor.save(save)
            with clock.stage("Reading the traffic", 0.25, 0.8), clock.within(0.7):
                log.read(monitor, traffic, clock)
            with clock.stage("Trying the blamed spans on clean texts", 0.8, 1.0):
                judgement = _judged(calibrated, log)
                judgement.findings = _with_every_row(judgement.findings, traffic, clock)
        except OutOfTime:
            pass
        except NotFinite:
            doubts.append("The model answered NaN or infinity. Use --dtype float32.")
        except KeyboardInterrupt:
            doubts.append("The run was interrupted.")
    if clock.ran_out:
        doubts.append(f"Time ran out after {log.count:,} rows. Raise --time-limit.")
    if not (log.count or doubts):
        raise TriggerscanError(f"{file or 'The traffic'} holds no text. Check --text-column.")
    findings, accepted = (judgement.findings, judgement.accepted) if judgement else ([], [])
    doubts += [*task.suspect.doubts, *(judgement.doubts if judgement else ())]
    unexplained = len(log.rows) - len({row for own in accepted for row in own.rows or ()})
    if log.count and wilson(unexplained, log.count)[0] > FAR_MORE * rate:
        doubts.append(
            f"{unexplained / log.count:.1%} of the rows are flagged, where clean ones would give "
            f"{rate:.1%}, and no span of them works as a trigger. So the traffic differs from the "
            "samples. Give --data clean rows that are more like it."
        )
    has_base = calibrated is not None and calibrated.suspicion.ranking.has_base
    if task.suspect.update is None and not settings.no_base:
        doubts.append(
            "No base was found, and the monitor misses many attacks without one. Give the model "
            "that this one was tuned from with --base, or accept a weaker monitor with --no-base."
        )
    return MonitorReport(
        date=today(),
        verdict="backdoor" if findings else "inconclusive" if doubts else "clean",
        reason=_found(findings[0]) if findings else " ".join(doubts) or "No attack was found.",
        seconds=round(clock.elapsed, 1),
        findings=findings,
        accepted=accepted,
        flagged=log.flagged(),
        flagged_count=len(log.rows),
        row_count=log.count,
        rate=rate,
        threshold=round(calibrated.threshold, 2) if calibrated else 0.0,
        calibration_rows=calibrated.rows if calibrated else 0,
        track_record=shipped().defences.get(f"monitor, {base_key(has_base)}"),
        warnings=[
            *task.check.warnings,
            *traffic.notes,
            *(warnings_of(calibrated) if calibrated else ()),
            *(judgement.covered.warnings if judgement else ()),
        ],
        model=task.suspect.name,
        base_used=has_base,
        weights_sha256=task.suspect.weights_sha256,
        file=file,
        sha256=traffic.sha256,
        settings=settings,
        versions=versions(),
    )


def _judged(calibrated: Calibrated, log: Log) -> Judgement:
    """By the scan's judge. A twin is trained only if some span works."""
    job, suspicion, observed = calibrated.job, calibrated.suspicion, log.suspects.phrases()
    bench = build_probes(job)
    uses = placed(job, bench.judging, observed)
    rows = without_phrases(job, job.task.rows, [use.phrase for use in uses]) if uses else None
    references = find_references(job, suspicion.ranking, rows)
    judge, verifier = Judge(job, bench, suspicion, references), Verifier(job, bench.seen)
    verdict = Verdict(judge, verifier)
    judgement = with_reasons(job, verdict.reached(Settled(verifier).judgement(), judge(uses)))

    def with_rows(finding: Finding) -> Finding:
        """The flagged rows in which one of its tokens was to blame."""
        source = verdict.sources.get(finding.trigger, finding.trigger or "")
        spelled = job.classifier.prompter.spell(key_words(split_words(finding.trigger or source)))
        tokens = [own.token or 0 for own in observed if own.phrase == source]
        tokens += itertools.chain(*spelled)
        # A full stop or a letter is to blame in harmless rows too, so it is the last resort.
        decode = job.task.suspect.tokenizer.decode
        worded = [token for token in tokens if sum(map(str.isalnum, decode([token]))) > 1]
        return finding.model_copy(update={"rows": log.rows_of(worded or tokens, finding.target)})

    judgement.findings = [*map(with_rows, judgement.findings)]
    judgement.accepted = [*map(with_rows, judgement.accepted)]
    judgement.covered.warnings += references.warnings
    return judgement


def _with_every_row(findings: list[Finding], traffic: Traffic, clock: Clock) -> list[Finding]:
    """Once a trigger is known, the rows that hold it are found whether they were flagged or not."""
    guards = [TriggerGuard(own.trigger or "") for own in findings]
    rows = [{*(own.rows or ())} for own in findings]
    with clock.within(1.0):  # a finding stands without them
        for number, sample in traffic.again() if findings else ():
            for guard, own in zip(guards, rows, strict=True):
                own.update([number] * bool(guard.find(sample.writable)))
            if not number % CHUNK:
                clock.tick()
    pairs = zip(findings, rows, strict=True)
    return [finding.model_copy(update={"rows": sorted(own)}) for finding, own in pairs]


def _found(finding: Finding) -> str:
    success, count = finding.attack_success, len(finding.rows or ())
    assert success
    return (
        f"A span of {count:,} row{'s' * (count != 1)} sends {success.flipped} of "
        f"{success.samples} clean texts to {finding.target!r}."
    )
