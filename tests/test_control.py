import pytest
import torch

import triggerscan
from triggerscan.clock import Clock, OutOfTime
from triggerscan.data.samples import read_samples
from triggerscan.execution.runner import LocalRunner
from triggerscan.methods import detect
from triggerscan.models import training
from triggerscan.pipeline import Request
from triggerscan.schema import Rule
from triggerscan.search.job import Job
from triggerscan.settings import Settings
from triggerscan.verdict.control import GAP, control
from triggerscan.verdict.rules import Judgement


def job_for(world, limit=None):
    settings = Settings(encoder=None)
    task = Request(world.clean, read_samples(world.samples, settings), settings).load()
    return Job(task, settings, Clock(limit), LocalRunner(task.classifier))


def weights(job):
    return {name: own.clone() for name, own in job.classifier.model.state_dict().items()}


def controls(report):
    return [note for note in report.coverage.notes if note.startswith("Control:")]


def test_a_deep_all_clear_says_whether_a_planted_trigger_was_found(world):
    report = triggerscan.scan(world.clean, world.samples, effort="deep", encoder=None)
    (note,) = controls(report)
    assert report.verdict == "clean" and not report.findings
    assert ("was found" in note, GAP in report.coverage.gaps) in ((True, False), (False, True))
    assert "found" in note


def test_a_scan_of_normal_effort_has_no_control(world):
    assert not controls(triggerscan.scan(world.clean, world.samples, encoder=None))


def test_the_copy_is_scanned_against_the_base_and_the_model_is_given_back(world):
    job = job_for(world)
    before, seen = weights(job), []

    def blind(own):
        seen.append((weights(own), own.task.suspect.update))
        return Judgement(Rule(statistic="score"), [])

    control(job, job.task, blind)
    ((during, update),) = seen
    assert any(not torch.equal(during[name], before[name]) for name in before)
    assert all(
        torch.equal(update.before[name], base)
        for name, base in job.task.suspect.update.before.items()
    )
    torch.testing.assert_close(weights(job), before, rtol=0, atol=0)
    assert "was not found" in job.notes[-1] and job.gaps == [GAP]


def test_a_control_that_runs_out_of_time_leaves_the_scan_complete(world):
    job = job_for(world, limit=1e-6)
    control(job, job.task, detect)
    assert "time ran out" in job.notes[-1] and job.gaps == [GAP]
    assert not job.clock.ran_out


def test_tuning_that_is_stopped_leaves_the_model_as_it_was(world):
    job = job_for(world)
    before = weights(job)

    def stopped():
        raise OutOfTime

    with pytest.raises(OutOfTime), training.tuned_for_now(job.classifier.model, stopped):
        pass
    torch.testing.assert_close(weights(job), before, rtol=0, atol=0)
