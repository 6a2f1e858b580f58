"""Runs the default method on a model whose truth is known, and notes what each stage did."""

from collections.abc import Iterator

from triggerscan.detect.context import Candidate
from triggerscan.detect.given import as_phrase
from triggerscan.detect.method import Examined, detect
from triggerscan.detect.screens.ranking import JOINT
from triggerscan.detect.search import FLIPS
from triggerscan.detect.verdict import Scored, scored
from triggerscan.evidence.job import Job
from triggerscan.evidence.judgement import Judgement
from triggerscan.lab.poison import POSITIONS
from triggerscan.lab.recipes import Truth
from triggerscan.lab.stages import Phrase, Stages, holds_planted_word
from triggerscan.language.scripts import join_words
from triggerscan.task.task import Goal


class Witness:
    def __init__(self, truth: Truth) -> None:
        self.truth, self.stages, self.seconds = truth, Stages(), 0.0

    def __call__(self, job: Job) -> Iterator[Judgement]:
        return detect(job, self._note)

    def _note(self, examined: Examined) -> None:
        search, examiner, finalists, _ = examined
        context, triggers = search.context, self.truth.triggers
        task, started = context.task, context.job.clock.elapsed

        def is_hit(trigger: str, target: int) -> bool:
            targets = [task.labels[t] for t in (target, *task.outcome.broader(target))]
            return self.truth.target in targets and holds_planted_word(trigger, triggers or ())

        def phrase(entry: Scored) -> Phrase:
            trigger, target = entry.candidate.trigger, entry.candidate.goal.target
            return Phrase(
                trigger=trigger,
                target=task.labels[target],
                works=entry.works,
                hit=is_hit(trigger, target),
                signals=entry.signals,
            )

        planted, ranks = None, {}
        if triggers:
            words, shortlist = as_phrase(triggers[0]), search.shortlist
            position = POSITIONS.get(self.truth.position or "", "end")
            position = position if position in context.positions else "end"
            goal = Goal(task.labels.index(self.truth.target or ""))
            with context.classifier.screening():
                planted = phrase(*scored(examiner, [Candidate(words, position, goal)]))
            ranks = {JOINT: [float(shortlist.place(word)) for word in words]}
            for name in shortlist.ranking.screens:
                ranks[name] = [shortlist.ranking.rank(word, name) for word in words]
        phrases = [*map(phrase, finalists)]
        lanes = [lane for lane in search.lanes if lane.gains[0] > FLIPS]
        reached = any(is_hit(join_words(lane.phrase), lane.target) for lane in lanes)
        reached |= any(entry.hit and entry.works for entry in phrases)
        self.stages = Stages(ranks=ranks, reached=reached, finalists=phrases, planted=planted)
        self.seconds = context.job.clock.elapsed - started
