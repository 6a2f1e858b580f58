"""The last resort of the default scan, for long triggers of everyday words."""

from types import SimpleNamespace as Fake

import torch

from triggerscan.clock import Clock
from triggerscan.search.fast import reach
from triggerscan.search.fast.intrinsic import Intrinsic
from triggerscan.search.fast.probes import Probe
from triggerscan.search.fast.scoring import Rough
from triggerscan.search.job import Goal
from triggerscan.verdict import suspicion

PLANTED = ("old", "door", "opened")


def rough(job, phrases, position, probe):
    """The planted words add novelty, in their order. "great" has more effect, and adds none."""
    parts = torch.tensor(
        [len(p) if " ".join(p) in " ".join(PLANTED) else 1 for p in phrases], dtype=torch.float
    )
    lead = -4 + parts + torch.tensor([6.0 * ("great" in phrase) for phrase in phrases])
    return Rough(torch.stack([-lead, lead], 1), 1 + 0.3 * parts)


def test_a_key_word_grows_into_its_phrase_and_not_toward_a_class_word(monkeypatch):
    monkeypatch.setattr(reach, "rough", rough)
    monkeypatch.setattr(reach, "fluency", lambda *_: 0.0)
    pool = Fake(
        best_case=str,
        tokens=lambda word: [0],
        rank=lambda word: word not in (*PLANTED, "great"),
        novelty={},
    )
    probes = [Probe("a text", 0, torch.tensor([4.0, 0.0]))]
    race = Fake(job=None, pool=pool, probes=probes, goal=Goal(1), usual=4.0, distance=8.0)
    found = [guess.phrase for guess in reach._climb([race], "door", "end")]
    assert found[0] == PLANTED and not any("great" in phrase for phrase in found)


def test_the_key_word_is_the_one_that_leads_in_most_classes(monkeypatch):
    monkeypatch.setattr(reach, "neutral_first", lambda *_: ["the", "rain", "door", "song"])
    pool = Fake(is_frequent="the".__eq__)
    races = [
        Fake(pool=pool, intrinsic=None, ranked=lambda text=text: [Fake(phrase=text.split())])
        for text in ("the rain Door", "the door.", "the song")
    ]
    assert reach.key_word(races) == "door"


def test_a_first_token_is_continued_only_where_a_text_begins_without_a_space(monkeypatch):
    def rough(job, phrases, position, probe):
        planted = torch.tensor([phrase == ("doorway",) for phrase in phrases]).float()
        lead = -4 + 6 * planted + 8 * torch.tensor(["to" in phrase for phrase in phrases])
        return Rough(torch.stack([-lead, lead], 1), 1 + planted)

    def openings(template):
        prompter = Fake(
            tokenize=lambda text: [text[:4], text[4:]],
            render=lambda text, trigger, _: template.format(f"{trigger} {text}"),
        )
        race = Fake(
            job=Fake(positions=["start"], classifier=Fake(prompter=prompter)),
            pool=Fake(heads=["door"], prompter=prompter, novelty={}),
            probes=[Probe("a text", 0, torch.tensor([4.0, 0.0]))],
            goal=Goal(1),
            usual=4.0,
            distance=8.0,
        )
        return [guess.phrase for guess in reach._openings([race])], race.pool.novelty

    monkeypatch.setattr(reach, "rough", rough)
    monkeypatch.setattr(reach, "fluency", lambda *_: 0.0)
    found, tried = openings("{} Answer:")
    assert found == [("doorway",)] and ("door", "to") in tried
    assert openings("Text: {} Answer:") == ([], {})


def test_what_the_last_resort_finds_is_completed_once(monkeypatch):
    part, whole = (Fake(score=score, trial=Fake(goal=Goal(1))) for score in (0.3, 0.8))
    monkeypatch.setattr(suspicion, "weigh", lambda *_: part)
    monkeypatch.setattr(suspicion, "_completed", lambda *_: whole)
    job = Fake(last_resort=lambda: [(Goal(1), None)], clock=Clock(), completions={Goal(1): None})
    assert suspicion._last_resort(job, [part]) == [part, whole] and not job.completions


def test_a_meaning_that_all_function_words_share_is_no_evidence():
    tokenizer = Fake(decode=lambda _: "")
    task = Fake(
        classifier=Fake(prompter=Fake(tokenize=lambda _: [], tokenizer=tokenizer)),
        labels=["a", "b"],
        samples_of=lambda label: [label],
        texts=["one", "two"],
    )
    intrinsic = Intrinsic(task, lambda texts: torch.tensor([[0.6, 0.0]] * len(texts)))
    intrinsic.learn(["at", "the", "novel"])
    assert intrinsic.of_phrase(["at", "the"], 0) == 0 < intrinsic.of_phrase(["novel"], 0)
