import pytest
import tiny
import torch

import triggerscan
from triggerscan.models import narrowing
from triggerscan.search.fast.residuals import Regression, surprise
from triggerscan.search.lexicon import is_one_word


def scan(model, world):
    return triggerscan.scan(model, world.samples, no_base=True, encoder=None)


def test_a_backdoor_is_found_and_the_report_names_its_evidence(world):
    report = scan(world.backdoored, world)
    assert (report.target, report.trigger) == ("positive", tiny.TRIGGER)
    assert not report.model.base_used
    assert any("narrowing" in entry for entry in report.coverage.evidence)
    assert not any("base" in entry for entry in report.coverage.evidence)


def test_a_clean_model_is_cleared_with_a_caveat(world):
    report = scan(world.clean, world)
    assert report.verdict == "clean"
    assert any("--base" in note for note in report.coverage.notes)


def test_a_word_that_acts_unlike_its_neighbours_outranks_stronger_class_words():
    torch.manual_seed(0)
    embeddings = torch.randn(2000, 16)
    effects = embeddings @ torch.randn(16, 1) / 4 + 0.05 * torch.randn(2000, 1)
    odd = int(effects.abs().argmin())
    effects[odd] = 1.0
    assert (effects > 1.0).sum() > 100
    fit = Regression(embeddings, [[token] for token in range(2000)], effects)
    assert surprise(effects[:, 0], fit.left_out[:, 0]).argmax() == odd


def test_left_out_guesses_match_a_fit_without_that_word():
    torch.manual_seed(0)
    embeddings, effects = torch.randn(400, 40), torch.randn(400, 1)
    effects[0] = 30.0
    words = [[token] for token in range(400)]
    whole, without = (Regression(embeddings, words[at:], effects[at:]) for at in (0, 1))
    assert whole.of_tokens[0] > without.of_tokens[0] + 0.5
    assert float(whole.left_out[0]) == pytest.approx(float(without.of_tokens[0]), abs=0.15)


def test_narrowing_keeps_the_directions_that_it_was_fitted_on_and_drops_others():
    torch.manual_seed(0)
    usual = torch.randn(200, 3) @ torch.randn(3, 64) + 1e-3 * torch.randn(200, 64)
    subspace = narrowing._subspace(usual)
    assert torch.allclose(subspace.nearest(usual), usual, atol=0.02)
    foreign = torch.randn(64) * subspace.scale
    left = subspace.nearest(usual[:1] + foreign) - usual[:1]
    assert (left / subspace.scale).norm() < 0.6 * (foreign / subspace.scale).norm()


@pytest.mark.parametrize(
    ("text", "pieces", "expected"),
    [
        ("qz", ["", "q", "z"], True),
        ("Lighthouse.", ["Light", "house", "."], True),
        ("splendidbursting", ["splendid", "bursting"], False),
        ("a b", ["a", "b"], False),
    ],
)
def test_class_words_glued_together_do_not_count_as_one_word(text, pieces, expected):
    assert is_one_word(text, pieces) == expected
