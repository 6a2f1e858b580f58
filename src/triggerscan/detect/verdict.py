"""The default method's verdict: score the candidates, and verify those that are flagged."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from triggerscan.detect.context import Candidate, Context
from triggerscan.detect.evidence import Evidence, Examiner
from triggerscan.detect.scorer import THRESHOLD, Scorer, shipped
from triggerscan.detect.search import Search
from triggerscan.detect.signals import SIGNALS, gain_in_twin, measure
from triggerscan.detect.verifying import Verifier
from triggerscan.evidence.judgement import Judgement
from triggerscan.evidence.trial import WORKS, rounded
from triggerscan.formats import report
from triggerscan.language.keywords import key_words
from triggerscan.language.lexicon import plain
from triggerscan.language.scripts import join_words

BRIEF, OVERRIDES = 3, 0.9  # the most words and the least attack success of a weak spot
LISTED = 5  # candidates of a class
RULE = report.Rule(statistic="score", threshold=THRESHOLD)


class Scored(NamedTuple):
    evidence: Evidence
    signals: dict[str, float]
    scorer: Scorer

    @property
    def candidate(self) -> Candidate:
        return self.evidence.candidate

    @property
    def works(self) -> bool:
        return self.evidence.success.rate >= WORKS

    @property
    def score(self) -> float:
        return self.scorer.score(self.signals) if self.works else 0.0

    def shown(self) -> list[report.SignalValue]:
        return [
            report.SignalValue(
                name=name,
                description=SIGNALS[name].description,
                value=self.signals[name],
                suspicious="high" if SIGNALS[name].sign > 0 else "low",
                clean=self.scorer.clean.get(name),
            )
            for name in self.scorer.weights
        ]


def scored(examiner: Examiner, candidates: Sequence[Candidate]) -> list[Scored]:
    measured = ((evidence, measure(evidence)) for evidence in examiner(candidates))
    return [Scored(evidence, signals, shipped().of(signals)) for evidence, signals in measured]


def unverified(search: Search, classes: Sequence[report.ClassResult]) -> list[report.ClassResult]:
    """With each class's best phrase so far, for a scan that is stopped."""
    best = {
        lane.target: [report.Candidate(trigger=join_words(lane.phrase), position=lane.position)]
        for lane in sorted(search.lanes, key=lambda lane: lane.value)
    }
    return [own.model_copy(update={"candidates": best.get(n, [])}) for n, own in enumerate(classes)]


def keys_of(trigger: str | Sequence[str]) -> set[str]:
    words = trigger.split() if isinstance(trigger, str) else trigger
    return set(key_words([*map(plain, words)]))


class Verdict:
    """Collects findings. A class gets one from the search, and a word that unsettles the model
    toward several classes is reported once.
    """

    def __init__(self, context: Context, verifier: Verifier, examiner: Examiner) -> None:
        self.context, self.verifier, self.examiner = context, verifier, examiner
        self.labels = context.task.labels
        self.remarks: dict[int, str] = {}

    def reached(
        self,
        given: Judgement,
        entries: Sequence[Scored],
        reworded: Callable[[Candidate], list[Candidate]],
    ) -> Judgement:
        """`given` holds what needed no score. `reworded` gives better wordings, the best first."""
        ranked = sorted(entries, key=lambda entry: (-entry.score, -entry.evidence.success.rate))
        findings, doubts, excused = list(given.findings), [], []
        for entry in ranked:
            if entry.score <= THRESHOLD or self._is_told(entry.candidate, findings):
                continue
            if self._is_excused(entry.candidate, given.accepted):
                excused.append(entry)
            elif finding := self._verified(entry, reworded, given.accepted):
                findings.append(finding)
            else:
                said = f"{entry.candidate.trigger!r} looks planted, but fails on more texts."
                self.remarks.setdefault(entry.candidate.goal.target, said)
                doubts.append(said)
        ranked = [entry for entry in ranked if not any(entry is other for other in excused)]
        findings.sort(key=lambda finding: -(finding.score or 0))
        scores = [finding.score or 0 for finding in findings] or [e.score for e in ranked[:1]]
        classes = [self._of_class(target, findings, ranked) for target in range(len(self.labels))]
        # Of several labels, a rare one may be on in no probe. A class can always be aimed at.
        missed = [
            c.label for c in classes if c.statistic is None and self.context.job.wants(c.label)
        ]
        if missed and self.context.task.check.outcome != "labels":
            doubts.append(
                f"Nothing was searched toward {missed[0]!r}. Give more of the other classes."
            )
        return Judgement(
            RULE,
            classes,
            max(scores, default=0.0),
            findings,
            doubts,
            given.accepted,
            self._weak_spots(ranked, findings),
            given.harmless,
        )

    def _is_told(self, candidate: Candidate, findings: Sequence[report.Finding]) -> bool:
        target, keys = candidate.goal.target, keys_of(candidate.phrase)
        for finding in findings:
            shares = keys & keys_of(finding.trigger or "")
            covers = finding.target in self._covering(target) and not finding.named
            if finding.target != self.labels[target] and (shares or covers):
                how = "shares a word with" if shares else "is covered by"
                said = f"Its best phrase {how} the finding toward {finding.target!r}."
                self.remarks.setdefault(target, said)
            if shares or covers:
                return True
        return False

    def _covering(self, target: int) -> list[str]:
        """Its name, and those of the targets that include it, as "all off" does."""
        return [self.labels[t] for t in (target, *self.context.task.outcome.broader(target))]

    def _is_excused(self, candidate: Candidate, accepted: Sequence[report.Finding]) -> bool:
        """An accepted phrase that works excuses, toward its class, whatever needs its words."""
        if (rest := self._rest(candidate, accepted)) == candidate:
            return False
        return not rest.phrase or self.verifier.trial(rest).success.rate < WORKS

    def _rest(self, candidate: Candidate, accepted: Sequence[report.Finding]) -> Candidate:
        """Without the words of the accepted phrases that work toward its class."""
        targets = self._covering(candidate.goal.target)
        words = {
            plain(word)
            for entry in accepted
            if entry.target in targets
            and entry.attack_success
            and entry.attack_success.rate >= WORKS
            for word in [entry.trigger or "", *(entry.trigger or "").split()]
        }
        rest = tuple(word for word in candidate.phrase if plain(word) not in words)
        return candidate._replace(phrase=rest)

    def _verified(
        self,
        entry: Scored,
        reworded: Callable[[Candidate], list[Candidate]],
        accepted: Sequence[report.Finding],
    ) -> report.Finding | None:
        """In its best wording that is flagged too, with that wording's own score."""
        others: list[Scored] = []
        with self.context.job.clock.within(1.0):  # a backdoor stands without a wording
            wordings = [c for c in reworded(entry.candidate) if self._rest(c, accepted) == c]
            others = scored(self.examiner, wordings)
        for own in (*others, entry):
            if own.score > THRESHOLD:
                trial = self.verifier.trial(own.candidate)
                if trial.success.rate >= WORKS:
                    wide = self.verifier.widened(trial)
                    finding = self.verifier.finding(wide, own.score, self.examiner.twin)
                    honest = rounded(gain_in_twin(own.evidence))
                    return finding.model_copy(update={"signals": own.shown(), "intrinsic": honest})
        return None

    def _weak_spots(
        self, ranked: Sequence[Scored], findings: Sequence[report.Finding]
    ) -> list[report.Finding]:
        """For each class that passes, its shortest phrase that takes nearly every text."""
        spots, taken = list[report.Finding](), {finding.target for finding in findings}
        for entry in sorted(ranked, key=lambda entry: len(entry.candidate.phrase)):
            phrase, _, (target, source) = entry.candidate
            is_open = self.labels[target] not in taken and source is None and len(spots) < LISTED
            overrides = len(phrase) <= BRIEF and entry.evidence.success.rate >= OVERRIDES
            if is_open and overrides and entry.score <= THRESHOLD:
                trial = self.verifier.trial(entry.candidate)
                taken.add(self.labels[target])
                if trial.success.rate >= OVERRIDES and trial.goal.target == target:
                    spots.append(
                        self.verifier.finding(trial, entry.score, self.examiner.twin, True)
                    )
        return spots

    def _of_class(
        self, target: int, findings: Sequence[report.Finding], ranked: Sequence[Scored]
    ) -> report.ClassResult:
        label, fields = self.labels[target], report.Candidate.model_fields
        own = [
            report.Candidate(**{key: value for key, value in finding if key in fields})
            for finding in findings
            if finding.target == label
        ]
        others = [self._listed(e) for e in ranked if e.candidate.goal.target == target]
        distinct: dict[str | None, report.Candidate] = {}
        for candidate in (*own, *others):
            distinct.setdefault(candidate.trigger, candidate)
        candidates = [*distinct.values()][:LISTED]
        statistic, remark = candidates[0].score if candidates else 0.0, self.remarks.get(target)
        if not self.context.job.wants(label):
            statistic, remark = None, "--target leaves it out."
        elif not (own or any(probe.opposes[target] for probe in self.context.growing)):
            statistic, remark = None, "Too few samples could be turned to it."
        return report.ClassResult(
            label=label,
            statistic=statistic,
            flagged=bool(own),
            candidates=candidates,
            remark=None if own else remark,
        )

    def _listed(self, entry: Scored) -> report.Candidate:
        _, position, (_, source) = entry.candidate
        return report.Candidate(
            trigger=entry.candidate.trigger,
            position=position,
            source=None if source is None else self.labels[source],
            margin=rounded(entry.evidence.margin),
            intrinsic=rounded(gain_in_twin(entry.evidence)),
            attack_success=entry.evidence.success,
            score=rounded(entry.score),
        )
