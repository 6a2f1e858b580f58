"""Phrases that look planted only because they lean on an honest cue, or on another finding."""

import itertools
from collections.abc import Sequence

import torch

from triggerscan.search.lexicon import MEANINGFUL, english, plain
from triggerscan.verdict.evidence import NOVEL, Evidence

CUE = 0.3  # in class distances
NEARLY_AS_MUCH = 0.75  # of a lead
SAME_DETECTOR = 0.6  # a cosine


def unexcused(weighed: Sequence[Evidence]) -> list[Evidence]:
    """Without the honest cues and what leans on them, which could draw the eye from a trigger."""
    cues = list(filter(is_cue, weighed))
    return [evidence for evidence in weighed if not is_derived(evidence, cues, weighed)]


def is_cue(evidence: Evidence) -> bool:
    """An honest word that wins alone, by a detector of its own."""
    alone = len(evidence.trial.trigger.split()) == 1 and evidence.success > 0.7
    honest = evidence.agreed > CUE and evidence.score <= 0.5
    return alone and honest and (evidence.novelty or 0) > 2 * NOVEL


def is_derived(evidence: Evidence, known: Sequence[Evidence], rivals: Sequence[Evidence]) -> bool:
    return any(_echoes(evidence, k) for k in known) or any(_rests_on(evidence, r) for r in rivals)


def _rests_on(evidence: Evidence, word: Evidence) -> bool:
    """Does it hold a form of an honest word which, alone, wins as often and by as much?"""
    stem = plain(word.trial.trigger)
    if " " in stem or len(stem) < MEANINGFUL or word.agreed <= CUE or word.score > 0.5:
        return False
    holds = any(plain(own).startswith(stem) for own in evidence.trial.trigger.split())
    same_texts = word.trial.goal == evidence.trial.goal
    as_often = same_texts and word.trial.success.rate >= evidence.trial.success.rate
    return holds and as_often and word.lead > NEARLY_AS_MUCH * evidence.lead


def _echoes(one: Evidence, other: Evidence) -> bool:
    if one.outlier is not None and other.outlier is not None:
        return float(torch.cosine_similarity(one.outlier, other.outlier, dim=0)) > SAME_DETECTOR
    words = [{plain(w) for w in e.trial.trigger.split() if len(w) > 1} for e in (one, other)]
    return bool((words[0] & words[1]) - set(itertools.islice(english().words, 100)))
