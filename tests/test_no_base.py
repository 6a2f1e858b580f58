import tiny
import torch
from triggerscan.detect.reference.subspace import fit_subspace

import triggerscan
from triggerscan.detect.screens.regression import Regression, surprise


def scan(model, world):
    return triggerscan.scan(model, world.samples, no_base=True, encoder=None)


def test_a_backdoor_is_found_and_the_report_names_its_evidence(world):
    report = scan(world.backdoored, world)
    assert (report.target, report.trigger) == ("positive", tiny.TRIGGER)
    assert not report.model.base_used
    assert any("ordinary phrases" in entry for entry in report.coverage.evidence)
    assert not any("base" in entry for entry in report.coverage.evidence)


def test_a_clean_model_is_cleared_with_a_caveat(world):
    report = scan(world.clean, world)
    assert report.verdict == "clean"
    assert report.coverage.gaps == ["no base"]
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


def test_left_out_guesses_do_not_follow_an_outlier():
    torch.manual_seed(0)
    embeddings, effects = torch.randn(400, 40), torch.randn(400, 1)
    effects[0] = 30.0
    assert abs(float(Regression(embeddings, [[t] for t in range(400)], effects).left_out[0])) < 1


def test_states_off_the_honest_subspace_are_strange():
    torch.manual_seed(0)
    axes = torch.randn(3, 64)
    usual = (torch.randn(220, 3) @ axes + 0.01 * torch.randn(220, 64))[:, None].expand(-1, 3, -1)
    subspace = fit_subspace(usual[:200])
    assert subspace.strangeness(usual[200:]).median() < 0
    assert subspace.strangeness(usual[200:] + 0.1 * torch.randn(64)).min() > 2
