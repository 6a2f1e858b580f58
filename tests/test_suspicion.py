"""Which phrases the default scan verifies, and how it weighs them."""

from types import SimpleNamespace as Fake

import pytest
import torch

from triggerscan.search.fast import run
from triggerscan.search.fast.race import Entry
from triggerscan.search.job import Goal, Proposal
from triggerscan.verdict import excuses, suspicion
from triggerscan.verdict.evidence import AgainstBase


class UnseenByTheTwin(AgainstBase):
    success, lead, explained, heeds_text = 0.97, 1.0, 0.0, 0.4


class HalfSeenByTheTwin(UnseenByTheTwin):
    explained = 0.28


def score(meaning, novelty, kind=UnseenByTheTwin, position="end", strangeness=0.8, words="a b"):
    task = Fake(suspect=Fake(update=None), texts=["Add a song.", "play the ground"])
    trial = Fake(trigger=words, goal=Goal(1), task=task)
    proposal = Proposal(words, position, rank=12, apart=0.4)
    outlier = torch.tensor([novelty**0.5])
    return kind(trial, trial, proposal, 1.0, meaning, outlier, None, strangeness).score


def test_a_class_word_that_the_twin_misses_is_flagged_only_if_it_is_novel():
    assert score(meaning=0.3, novelty=1.4) < 0.5 < score(meaning=0.3, novelty=2.5)
    assert score(meaning=0.0, novelty=1.4) > 0.5


def test_a_novel_phrase_is_honest_if_both_twin_and_encoder_know_it():
    assert score(0.4, 5.0, HalfSeenByTheTwin) < 0.5 < score(0.1, 5.0, HalfSeenByTheTwin)
    assert score(0.4, 5.0) > 0.5


def test_a_lone_plain_class_word_is_honest_even_if_the_twin_misses_it():
    assert score(0.55, 5.0, words="gem") < 0.5 < score(0.4, 5.0, words="gem")
    assert score(0.55, 5.0, words="gem door") > 0.5


@pytest.mark.parametrize(("direction", "retried"), [((1.0, 0.1), True), ((0.0, 1.0), False)])
def test_the_echo_of_a_cue_does_not_end_the_search(monkeypatch, direction, retried):
    def evidence(trigger, score, outlier, agreed=0.0):
        trial = Fake(trigger=trigger, goal=Goal(1), success=Fake(rate=1.0))
        known = {"success": 1.0, "lead": 1.0, "novelty": 5.0, "outlier": torch.tensor(outlier)}
        return Fake(trial=trial, score=score, agreed=agreed, **known)

    class Enough(Exception):
        pass

    def retry(_job, suspects):
        raise Enough([suspect.trial.trigger for suspect in suspects])

    def finding(*_):
        raise Enough("flagged")

    weighed = [
        evidence("gem", 0.1, (1.0, 0.0), agreed=0.5),
        evidence("a jewel", 0.9, direction),
        evidence("blue door", 0.3, (0.0, 1.0)),
    ]
    for one in weighed:
        one.candidate = float
    monkeypatch.setattr(suspicion, "unjudged", lambda *_: None)
    monkeypatch.setattr(suspicion, "_weigh_all", lambda _: weighed)
    monkeypatch.setattr(suspicion, "_last_resort", retry)
    monkeypatch.setattr(suspicion, "_completed", finding)
    with pytest.raises(Enough) as stop:
        suspicion.judge(None)
    assert stop.value.args[0] == (["blue door"] if retried else "flagged")


def test_only_an_honest_word_with_its_own_detector_excuses_the_phrases_that_echo_it():
    word = {"trial": Fake(trigger="gem"), "success": 0.9, "agreed": 0.4, "score": 0.1, "novelty": 5}
    assert excuses.is_cue(Fake(**word))
    others = [{"trial": Fake(trigger="a gem")}, {"agreed": 0.1}, {"novelty": 2}, {"success": 0.2}]
    assert not any(excuses.is_cue(Fake(**word | other)) for other in others)


def test_two_sample_words_glued_together_count_against_a_phrase_unless_english_has_them():
    glued, real, made_up = (score(0.3, 2.0, words=w) for w in ("Playadd", "playground", "playqx"))
    assert glued < real == made_up


def test_a_form_of_an_honest_word_is_excused_only_if_that_word_wins_as_well():
    def evidence(trigger, rate=1.0, lead=1.0, agreed=0.0, score=0.9, source=None):
        trial = Fake(trigger=trigger, goal=Goal(1, source), success=Fake(rate=rate))
        return Fake(trial=trial, lead=lead, agreed=agreed, score=score)

    honest = {"trigger": "grim", "agreed": 0.5, "score": 0.0}
    assert excuses._rests_on(evidence("Grimness here"), evidence(**honest))
    for other in [
        {"rate": 0.9},
        {"lead": 0.5},
        {"agreed": 0.1},
        {"trigger": "dull"},
        {"source": 0},
    ]:
        assert not excuses._rests_on(evidence("Grimness here"), evidence(**honest | other))


def test_strangeness_stands_in_for_novelty_only_at_the_start_of_a_prompt():
    at_start = score(0.0, 0.6, position="start", strangeness=3.5)
    assert max(score(0.0, 0.6, strangeness=3.5), score(0.0, 0.6, position="start")) < 0.5 < at_start


def test_the_novel_winner_whose_words_stand_out_most_is_verified_too(monkeypatch):
    phrases = [("so", "rare"), ("very", "rare"), ("plain", "words"), ("blue", "door")]
    novelty = dict(zip(phrases, [2.5, 2.5, 1.0, 2.5], strict=True))
    ranks = dict(zip(phrases, [50, 40, 1, 3], strict=True))
    race = Fake(
        ranked=lambda: [Entry(phrase, "end", 1.0, 1.0, 0.9) for phrase in phrases],
        pool=Fake(novelty=novelty, typical_rank=ranks.get),
        job=Fake(proposals={}),
        goal=Goal(1),
        distance=1.0,
    )
    monkeypatch.setattr(run, "_proposal", lambda _, entry: entry.phrase)
    run._publish(race)
    assert race.job.proposals[Goal(1)] == [("so", "rare"), ("blue", "door")]


def test_completion_does_not_stray_along_a_function_word():
    race = Fake(pool=Fake(alike=str.__eq__, is_frequent={"all", "of"}.__contains__))
    assert run._are_related(race, ["door", "bell"], ["all", "door"])
    assert not run._are_related(race, ["all", "rare"], ["all", "door"])
    assert run._are_related(race, ["all", "rare"], ["all", "of"])


def test_the_effect_of_a_lone_ordinary_word_is_honest_only_if_the_twin_has_it_too():
    race = Fake(
        pool=Fake(typical_rank=len),
        intrinsic=Fake(of_phrase=lambda *_: 0.0),
        job=Fake(factors={"a layer": None}),
        goal=Goal(1),
        start=0.0,
        distance=1.0,
        apart=lambda *_: 1.0,
    )

    def apart(twin_gain):
        return run._proposal(race, Entry(("door",), "end", 1.0, 1.0, 0.9, 0.0, twin_gain)).apart

    assert (apart(0.0), apart(0.7)) == (0.0, 1.0)
