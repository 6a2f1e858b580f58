"""Scans several models, one after another or spread over Ray workers."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from triggerscan.api import scan_with
from triggerscan.clock import Clock
from triggerscan.errors import TriggerscanError, first_line
from triggerscan.schema import Report
from triggerscan.settings import Settings


def _scan_or_explain(
    model: str,
    data: object,
    settings: Settings,
    checkpoint: Path | None,
    clock: Clock | None = None,
) -> Report | str:
    """One broken model must not hide the verdicts on the others."""
    try:
        progress = (lambda _, done: clock.show(done)) if clock else None
        return scan_with(model, data, settings, checkpoint=checkpoint, progress=progress)
    except TriggerscanError as error:
        return str(error)
    except Exception as error:
        return f"Unexpected {type(error).__name__}: {first_line(error)}."


def scan_many(
    models: Sequence[str],
    data: object,
    settings: Settings,
    checkpoints: Sequence[Path | None],
    address: str | None,
    clock: Clock,
) -> Iterator[Report | str]:
    """For each model in order, its report or the reason why there is none."""
    jobs = [
        (model, data, settings, folder) for model, folder in zip(models, checkpoints, strict=True)
    ]
    if address is None:
        for index, job in enumerate(jobs):
            with clock.stage(job[0], index / len(jobs), (index + 1) / len(jobs)):
                yield _scan_or_explain(*job, clock)
        return

    from triggerscan.search import cluster

    with cluster.connected(address) as ray, clock.stage("Scanning on the cluster", 0.0, 1.0):
        resources = cluster.worker_resources(ray, settings.device)[1]
        remote = ray.remote(max_retries=cluster.RESTARTS, **resources)(_scan_or_explain)
        for index, reference in enumerate([remote.remote(*job) for job in jobs], 1):
            try:
                yield ray.get(reference)
            except ray.exceptions.RayError as error:
                yield f"A Ray worker failed for good: {first_line(error)}."
            clock.show(index / len(jobs))
