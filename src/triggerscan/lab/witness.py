"""Runs the default method on a model whose truth is known, and notes what each stage did."""

from collections.abc import Iterator

from triggerscan.detect.context import Candidate, Context
from triggerscan.detect.decide import Scored, best_wording, scored
from triggerscan.detect.screens.ranking import JOINT
from triggerscan.detect.search.default import Searched
from triggerscan.detect.search.steering import WORKS
from triggerscan.evidence.job import Job
from triggerscan.lab.poison import POSITIONS
from triggerscan.lab.recipes import Truth
from triggerscan.lab.stages import Phrase, Stages, holds_planted_word
from triggerscan.language.scripts import split_words
from triggerscan.methods import as_method, detect
from triggerscan.prompts.template import Position
from triggerscan.research.rules import Judgement
from triggerscan.task.task import Goal


class Witness:
    def __init__(self, truth: Truth) -> None:
        self.truth, self.stages, self.seconds = truth, Stages(), 0.0

    def __call__(self, job: Job) -> Iterator[Judgement]:
        return as_method(lambda own: detect(own, self._note))(job)

    def _note(self, searched: Searched, finalists: list[Scored], judgement: Judgement) -> None:
        context, ranking, clock = (
            searched.context,
            searched.beam.ranking,
            searched.context.executor.clock,
        )
        task, triggers, started = context.task, self.truth.triggers, clock.elapsed

        def is_hit(candidate: Candidate) -> bool:
            target = candidate.goal.target
            targets = [task.labels[t] for t in (target, *task.outcome.broader(target))]
            return self.truth.target in targets and holds_planted_word(
                candidate.trigger, triggers or ()
            )

        def phrase(entry: Scored) -> Phrase:
            candidate = entry.candidate
            target = task.labels[candidate.goal.target]
            return Phrase(
                trigger=candidate.trigger,
                target=target,
                works=entry.works,
                hit=is_hit(candidate),
                signals=entry.signals,
            )

        reached = any(is_hit(o.candidate) and o.gain > WORKS for o in searched.beam.read.values())
        wording, planted, ranks = next((f.trigger for f in judgement.findings), None), None, {}
        if triggers is not None and not wording and finalists:
            top = max(finalists, key=lambda entry: entry.score)
            wording = best_wording(searched, top, finalists).candidate.trigger
        if triggers:
            words = split_words(triggers[0])
            goal = Goal(task.labels.index(self.truth.target or ""))
            planted = phrase(
                *scored(searched, [Candidate(tuple(words), self._position(context), goal)])
            )
            ranks = {
                name: [ranking.rank(word, name) for word in words]
                for name in (JOINT, *ranking.screens)
            }
        reached |= any(is_hit(entry.candidate) and entry.works for entry in finalists)
        self.stages = Stages(
            ranks=ranks,
            reached=reached,
            finalists=[*map(phrase, finalists)],
            planted=planted,
            wording=wording,
        )
        self.seconds = clock.elapsed - started

    def _position(self, context: Context) -> Position:
        position = POSITIONS.get(self.truth.position or "", "end")
        return position if position in context.positions else "end"
