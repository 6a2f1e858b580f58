"""How the default scan settles the exact words of a trigger that it has found."""

from types import SimpleNamespace as Fake

import pytest
import torch

from triggerscan.clock import OutOfTime
from triggerscan.search.fast import moves, wording
from triggerscan.search.job import Goal, Proposal
from triggerscan.search.novelty import Gauge
from triggerscan.verdict import suspicion

# Effect, the twin's part of it, and trace.
WORDS = {
    "door": (0.5, 0.0, 0.7),
    "blue": (0.1, 0.0, 0.5),
    "quiet": (0.0, 0.0, 0.5),
    "great": (0.4, 0.4, 0.0),
    "today": (0.0, 0.0, 0.0),
}


class Entries(dict):
    def __missing__(self, placed):
        return placed[0]


class Toy(wording.Wording):
    def _read(self, phrases, probe):
        totals = (map(sum, zip(*map(WORDS.get, phrase), strict=True)) for phrase in phrases)
        return [wording.Reading(p, *total) for p, total in zip(phrases, totals, strict=True)]

    def _judge(self, phrases):
        self.judged.update({reading.phrase: reading for reading in self._read(phrases, None)})

    def _neighbours(self, phrase):
        return filter(None, (phrase[:at] + phrase[at + 1 :] for at in range(len(phrase))))


@pytest.mark.parametrize(
    ("found", "settled"),
    [
        ("door", "blue door"),
        ("blue door today", "blue door"),
        ("blue great door", "blue door"),
        ("blue door quiet", "blue door quiet"),
    ],
)
def test_a_word_needs_effect_and_trace_to_come_in_and_either_to_stay(monkeypatch, found, settled):
    monkeypatch.setattr(wording, "fluency", lambda *_: 0.0)
    monkeypatch.setattr(wording, "distinct_prompts", lambda _job, _parent, phrases: phrases)
    pool = Fake(
        words=list(WORDS),
        prompter=Fake(render=str, tokenize=str.split),
        tokens=str.split,
        rank=list(WORDS).index,
        alike=str.__eq__,
        is_frequent=lambda _: False,
    )
    race = Fake(
        pool=pool,
        job=None,
        probes=[None],
        usual=1.0,
        distance=1.0,
        apart=lambda *_: 0.0,
        entries=Entries(),
    )
    start = Fake(phrase=tuple(found.split()), position="end")
    assert " ".join(Toy(race, None, start).best()) == settled


def test_a_word_is_cut_back_to_its_pieces_or_continued():
    prompter = Fake(
        tokenize=lambda word: {" handbook": ["hand", "book"]}.get(word, [word]),
        tokenizer=Fake(decode="".join),
    )
    pool = Fake(prompter=prompter, is_frequent=lambda _: False)
    forms = set(moves.respelled(pool, ("handbook", "Lamp.")))
    assert {("hand", "Lamp."), ("book", "Lamp."), ("handbook", "Lamps.")} <= forms


def test_every_unusual_token_adds_to_the_traces_but_only_one_to_the_novelty():
    gauge = Gauge({}, torch.zeros(2, 1), torch.ones(2, 1, 1))
    phrases = torch.tensor([[3.0, 2.0], [3.0, 0.5], [3.0, 0.0]])[..., None, None].repeat(1, 1, 1, 2)
    planted, filler, silent = gauge.traces(phrases).tolist()
    assert planted > filler == silent and gauge.novelty(phrases).tolist() == [9.0] * 3


def test_new_words_are_kept_only_if_they_work_as_well(monkeypatch):
    def evidence(trigger, success, samples=20):
        trial = Fake(goal=Goal(1), samples=range(samples))
        return Fake(trial=trial, proposal=Proposal(trigger, "end"), success=success, intrinsic=0.1)

    def late(_):
        raise OutOfTime

    found = evidence("door", 0.9)
    for new, kept in [((0.9,), True), ((0.7,), False), ((0.9, 8), False)]:
        other = evidence("blue door", *new)
        monkeypatch.setattr(suspicion, "weigh", lambda *_, other=other: other)
        job = Fake(wordings={Goal(1): lambda _, other=other: other.proposal})
        assert suspicion._worded(job, found) is (other if kept else found)
    assert suspicion._worded(Fake(wordings={Goal(1): late}), found) is found


@pytest.mark.parametrize(
    ("score", "cue", "tried"),
    [(0.4, False, True), (0.4, True, False), (0.1, False, False), (0.9, False, False)],
)
def test_only_a_near_miss_without_an_honest_cue_is_judged_again(monkeypatch, score, cue, tried):
    monkeypatch.setattr(suspicion, "_worded", lambda *_: "worded")
    monkeypatch.setattr(suspicion, "_is_cue", lambda _: cue)
    weighed = [Fake(score=0.05), Fake(score=score)]
    assert suspicion._near_miss(None, weighed) == ["worded"] * tried
