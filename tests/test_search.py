"""The beam's parts, on a tiny model with a known backdoor."""

import itertools
from collections import Counter

import pytest
import tiny
import torch
from triggerscan.detect.reference.ordinary import Placed, prompts_of
from triggerscan.detect.search.default import search
from triggerscan.detect.search.lanes import RIDES, best_shared
from triggerscan.detect.search.steering import BY_EFFECT, Valued
from triggerscan.detect.search.wording import wordings

from triggerscan.data.samples import read_samples
from triggerscan.detect.context import Candidate
from triggerscan.execution.clock import Clock
from triggerscan.execution.runner import LocalRunner
from triggerscan.pipeline import Request
from triggerscan.research.search import Job
from triggerscan.settings import Settings
from triggerscan.task.task import Goal


@pytest.fixture(scope="module")
def beam(world):
    settings = Settings(encoder=None)
    task = Request(world.backdoored, read_samples(world.samples, settings), settings).load()
    return search(Job(task, settings, Clock(), LocalRunner(task.classifier))).beam


def test_the_strongest_word_takes_one_place_in_a_round(beam):
    options = list(beam.read.values())
    own = beam.lanes.of_word(tiny.TRIGGER)
    assert sum(beam.lanes.of(option.candidate.phrase) == own for option in options) > 5
    leading = itertools.islice(beam.lanes.leading(options, beam.valuer.steerings), 8)
    phrases = [head.candidate.phrase for _, head in leading]
    assert len(set(map(beam.lanes.of, phrases))) == 8
    words = Counter(word for phrase in phrases for word in beam.moves.key_words(phrase))
    assert words[tiny.TRIGGER] == 1 and max(words.values()) <= RIDES


def test_a_target_that_is_easy_to_reach_leaves_places_to_the_other(beam):
    words = [word for word in (*tiny.PLAIN, *tiny.RARE) if word != tiny.TRIGGER][:40]
    beam.lanes.weigh([(word,) for word in words], "end")
    options = [
        Valued(Candidate((word,), "end", Goal(int(n >= 30))), torch.ones(1), (-n, *[0] * 6))
        for n, word in enumerate(words)
    ]
    heads = [head for _, head in itertools.islice(beam.lanes.leading(options, [BY_EFFECT]), 6)]
    for chosen in (heads, best_shared(options, BY_EFFECT, 6)):
        assert [option.candidate.goal.target for option in chosen] == [0, 0, 1, 0, 0, 1]
    assert best_shared(options[:30], BY_EFFECT, 6) == options[:6]


def test_the_gradient_proposes_words_that_push_toward_the_target(beam):
    context = beam.context
    probe = next(probe for probe in context.growing if probe.opposes[1])
    heads = [Candidate(("story",), "end", Goal(target)) for target in (0, 1)]

    def lead(phrases):
        cases = [Placed(probe, " ".join(phrase), "end") for phrase in phrases]
        return context.task.outcome.leads(context.classifier.logits(prompts_of(context, cases)))

    away, toward = beam.hotflip.children(heads, "end", probe, 12)
    assert all("story" in phrase and len(phrase) == 2 for phrase in (*away, *toward))
    assert lead(toward)[:, 1].mean() > lead(away)[:, 1].mean()


def test_hard_probes_are_surer_than_the_usual_text_and_never_count_as_held_out(beam):
    context = beam.context
    assert {probe.source for probe in context.hard} == {0, 1}
    for probe in context.hard:
        assert probe.leads[probe.source] >= 0.99 * context.home[probe.source]
        assert probe.sample in context.seen - {other.sample for other in context.confirming}


def test_wording_drops_the_words_that_a_trigger_does_not_need(beam):
    padded = Candidate(("cast", tiny.TRIGGER, "kagol", "music"), "end", Goal(1))
    assert wordings(beam, padded, 1)[1].candidate.phrase == (tiny.TRIGGER,)
