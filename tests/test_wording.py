"""How the default scan settles the exact words of a trigger that it has found."""

from types import SimpleNamespace as Fake

import pytest
import tiny
import torch
import transformers

from triggerscan.clock import OutOfTime
from triggerscan.errors import TriggerscanError
from triggerscan.models.cloze import Cloze
from triggerscan.search.fast import idiom, moves, wording
from triggerscan.search.job import Goal, Proposal
from triggerscan.search.novelty import Gauge
from triggerscan.settings import Settings
from triggerscan.verdict import suspicion

CPU = torch.device("cpu")
# Effect, the twin's part of it, and trace.
WORDS = {
    "once": (0.5, 0.0, 0.7),
    "while": (0.1, 0.0, 0.5),
    "zebra": (0.1, 0.0, 0.6),
    "great": (0.4, 0.4, 0.0),
    "play": (0.1, 0.0, 0.6),
    "in": (0.0, 0.0, 0.25),
    "a": (0.0, 0.0, 0.25),
}


class Entries(dict):
    def __missing__(self, placed):
        return placed[0]


class Toy(wording.Wording):
    def _read(self, phrases, probe):
        rows = (torch.tensor([WORDS.get(word, (0.0,) * 3) for word in p]) for p in phrases)
        return [
            wording.Reading(float(r[:, 0].sum()), float(r[:, 2].norm()), float(r[:, 1].sum()))
            for r in rows
        ]

    def _judge(self, phrases):
        readings, surprises = self._read(phrases, None), self.idiom.surprises(phrases)
        for phrase, reading, surprise in zip(phrases, readings, surprises, strict=True):
            self._note(phrase, reading, surprise)


def toy_pool():
    return Fake(
        prompter=Fake(render=str, tokenize=str.split, tokenizer=Fake(decode="".join)),
        rank=lambda word: list(WORDS).index(word) if word in WORDS else 5000,
        alike=str.__eq__,
        is_frequent=lambda _: False,
        synonyms=lambda _: [],
    )


def toy_job(**settings):
    return Fake(
        settings=Settings(**settings),
        classifier=Fake(device=CPU),
        decode="".join,
        warnings=[],
        evidence=[],
    )


@pytest.mark.parametrize(
    ("found", "settled"),
    [
        ("once a while", "once in a while"),
        ("in a while once", "once in a while"),
        ("once in a great while", "once in a while"),
        ("zebra once", "zebra once"),
        ("play once", "once"),
        ("zebra today zebra", "zebra"),
    ],
)
def test_planted_words_come_in_and_fillers_go(monkeypatch, found, settled):
    monkeypatch.setattr(wording, "distinct_prompts", lambda _job, _parent, phrases: phrases)
    job, pool = toy_job(encoder=None), toy_pool()
    race = Fake(
        pool=pool,
        job=job,
        goal=Goal(1),
        probes=[None],
        usual=1.0,
        distance=1.0,
        intrinsic=Fake(learn=list, of_phrase=lambda *_: 0.0, is_key_word="play".__eq__),
        entries=Entries(),
    )
    start = Fake(phrase=tuple(found.split()), position="end")
    english = idiom.Idiom(job, pool)
    english.reader = Fake(
        surprises=lambda phrases: [
            5.0 if " ".join(phrase) == "once in a while" else 10.0 * len(phrase)
            for phrase in phrases
        ],
        guesses=lambda gaps, _: [dict.fromkeys(["in", "great", "today"], 3.0)] * len(gaps),
    )
    assert " ".join(Toy(race, None, english, start).best()) == settled


def test_word_pairs_stand_in_for_a_language_model_that_is_missing_or_declined():
    for job, warnings in [(toy_job(), 1), (toy_job(encoder=None), 0)]:
        english = idiom.Idiom(job, toy_pool())
        usual, jumbled = english.surprises([("By", "the", "way."), ("the", "by", "way")])
        assert usual < jumbled and (len(job.warnings), job.evidence) == (warnings, [])
        assert ("once", "in", "a") in english.filled(("once", "a"))


@pytest.fixture(scope="module")
def masked(tmp_path_factory):
    model, tokenizer = tiny.build("bert")
    tokenizer.add_special_tokens({"mask_token": "[MASK]"})
    model.config.vocab_size = len(tokenizer)
    model = transformers.BertForMaskedLM(model.config)
    return tiny.save(tmp_path_factory.mktemp("masked") / "model", model, tokenizer)


def test_the_language_model_gives_what_its_plain_forward_pass_does(masked):
    cloze = Cloze(str(masked), True, CPU)
    words = tiny.rows(1, seed=0)[0][0].split()[:2]
    ids = cloze._ids(words)
    assert len(ids) == 2
    expected = []
    for at, token in enumerate(ids):
        prompt = [*cloze.before, *ids[:at], cloze.mask, *ids[at + 1 :], *cloze.after]
        logits = cloze.model(torch.tensor([prompt])).logits[0, len(cloze.before) + at]
        expected.append(-logits.log_softmax(0)[token].item())
    assert cloze.surprises([words, []]) == pytest.approx([sum(expected), 0], abs=1e-4)
    assert cloze.mask not in cloze._ids(["[MASK]"])
    guesses = cloze.guesses([(words[:1], [])], 10**6)[0]
    assert guesses[words[1]] == pytest.approx(expected[1], abs=1e-4)


def test_a_language_model_without_its_head_is_refused(world):
    with pytest.raises(TriggerscanError, match="cannot fill in masked words"):
        Cloze(str(world.base), True, CPU)


def test_a_word_is_cut_back_to_its_pieces_or_continued():
    prompter = Fake(
        tokenize=lambda word: {" handbook": ["hand", "book"]}.get(word, [word]),
        tokenizer=Fake(decode="".join),
    )
    pool = Fake(prompter=prompter, is_frequent=lambda _: False)
    forms = set(moves.respelled(pool, ("handbook", "Lamp.")))
    assert {("hand", "Lamp."), ("book", "Lamp."), ("handbook", "Lamps.")} <= forms


def test_two_words_can_be_dropped_at_once():
    assert {" ".join(part) for part in moves.parts(("a", "b", "c"))} == {
        "a",
        "b",
        "c",
        "a b",
        "b c",
    }


def test_every_unusual_token_adds_to_the_traces_but_only_one_to_the_novelty():
    gauge = Gauge({}, torch.zeros(2, 1), torch.ones(2, 1, 1))
    phrases = torch.tensor([[3.0, 2.0], [3.0, 0.5], [3.0, 0.0]])[..., None, None].repeat(1, 1, 1, 2)
    planted, filler, silent = gauge.traces(phrases).tolist()
    assert planted > filler == silent and gauge.novelty(phrases).tolist() == [9.0] * 3


def test_a_token_that_drives_another_detector_adds_less_to_the_traces():
    gauge = Gauge({}, torch.zeros(2, 2), torch.eye(2).repeat(2, 1, 1))
    seconds = [[2.0, 0.0], [0.0, 2.0], [0.0, 0.0]]
    phrases = torch.tensor([[[3.0, 0.0], second] for second in seconds])
    akin, foreign, silent = gauge.traces(phrases[:, :, None].repeat(1, 1, 1, 2)).tolist()
    assert akin - foreign > foreign - silent > 0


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
    ("score", "novelty", "tried"),
    [(0.4, 1.0, True), (0.1, 1.0, False), (0.1, 3.0, True), (0.001, 3.0, False)],
)
def test_a_close_or_novel_phrase_is_judged_again(monkeypatch, score, novelty, tried):
    worded = Fake(score=0.2)
    monkeypatch.setattr(suspicion, "_worded", lambda *_: worded)
    weighed = [
        Fake(score=0.05, novelty=None),
        Fake(score=score, novelty=novelty, score_at=lambda _: 2 * score),
    ]
    assert suspicion._near_miss(None, weighed) == [worded] * tried
