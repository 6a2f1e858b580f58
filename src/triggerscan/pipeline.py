"""One scan, start to end: load, check, search, verify, decide, report."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from triggerscan.calibration import Calibration, Plan
from triggerscan.clock import Clock, OutOfTime
from triggerscan.data.samples import Samples
from triggerscan.errors import TriggerscanError
from triggerscan.methods import METHODS
from triggerscan.models.classifier import Classifier
from triggerscan.models.load import load_suspect
from triggerscan.models.reading import quiet
from triggerscan.report.build import Interrupted, build_report
from triggerscan.schema import Report, Rule
from triggerscan.search import cluster
from triggerscan.search.checkpoint import Checkpoint, ResumingRunner
from triggerscan.search.job import Job, NotFinite
from triggerscan.search.runner import LocalRunner, Runner
from triggerscan.settings import Settings
from triggerscan.task import Task, prepare
from triggerscan.verdict.calibrate import calibrate
from triggerscan.verdict.rules import unjudged

# Of a time limit, the rest is kept for verification.
SEARCH_SHARE = 0.88
_UNJUDGED = Rule(statistic="unverified")


@dataclass(frozen=True)
class Request:
    model: Any
    samples: Samples
    settings: Settings
    tokenizer: Any = None
    checkpoint: Path | None = None
    ray: str | None = None
    calibrated_for: str | None = None  # the hash of those weights

    def load(self) -> Task:
        suspect = load_suspect(self.model, self.tokenizer, self.settings)
        with quiet():
            return prepare(suspect, self.samples, self.settings)

    def load_classifier(self) -> Classifier:
        return self.load().classifier


def identity(request: Request, task: Task) -> dict[str, Any]:
    """What a checkpoint is valid for."""
    settings = request.settings.model_dump(mode="json", exclude={"time_limit", "offline"})
    paper = settings.pop("paper")
    return {
        "weights": task.suspect.weights_sha256,
        "base weights": task.suspect.base_sha256,
        "data": request.samples.sha256,
        "prompt": task.check.prompt,
        **{f"--{key.replace('_', '-')}": value for key, value in {**settings, **paper}.items()},
    }


def _runner(request: Request, task: Task, stack: ExitStack) -> Runner:
    checkpoint = request.checkpoint and Checkpoint(request.checkpoint, identity(request, task))
    runner: Runner = LocalRunner(task.classifier)
    if request.ray:
        ray = stack.enter_context(cluster.connected(request.ray))
        runner = cluster.ClusterRunner(ray, request.load_classifier, request.settings.device)
        stack.callback(runner.close)
    return ResumingRunner(runner, checkpoint) if checkpoint else runner


def run_scan(request: Request, clock: Clock) -> Report:
    settings = request.settings
    with clock.stage("Loading and checking the model", 0.0, 0.15):
        task = request.load()
    if request.calibrated_for not in (None, task.suspect.weights_sha256):
        raise TriggerscanError(
            "The calibration was made for other weights. Run triggerscan calibrate on this model."
        )
    method = METHODS[settings.method]
    with ExitStack() as stack:
        job = Job(task, settings, clock, _runner(request, task, stack))
        report = partial(build_report, settings, clock, request.samples, job)
        if not job.goals() or not task.classifies:
            return report(unjudged(job, _UNJUDGED), "Nothing was searched.")
        stack.enter_context(quiet(settings.seed))
        try:
            with clock.stage("Searching", 0.15, 0.9), clock.within(SEARCH_SHARE):
                method.search(job)
            with clock.stage("Verifying", 0.9, 1.0):
                return report(method.judge(job))
        except OutOfTime:
            clock.ran_out = True
            return report(unjudged(job, _UNJUDGED))
        except NotFinite:
            fault = "The model answered NaN or infinity during the search. Use --dtype float32."
            return report(unjudged(job, _UNJUDGED), fault)
        except KeyboardInterrupt:
            raise Interrupted(report(unjudged(job, _UNJUDGED), Interrupted.REASON)) from None


def run_calibration(request: Request, plan: Plan, work: Path, clock: Clock) -> Calibration:
    task = request.load()
    checkpoint = Checkpoint(work, {**identity(request, task), "plan": plan.model_dump(mode="json")})
    runner = ResumingRunner(LocalRunner(task.classifier), checkpoint)
    try:
        return calibrate(Job(task, request.settings, clock, runner), plan)
    except NotFinite:
        raise TriggerscanError("A copy of the model answered NaN. Try another --seed.") from None
