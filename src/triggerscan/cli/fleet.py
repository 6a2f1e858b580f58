"""Scans several models, one after another or spread over Ray workers."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from triggerscan.api import scan_with
from triggerscan.errors import TriggerscanError, first_line
from triggerscan.execution.clock import Clock
from triggerscan.formats.report import Report
from triggerscan.settings import Settings


class Order(NamedTuple):
    model: str
    data: Path
    settings: Settings
    checkpoint: Path | None = None
    calibration: Path | None = None


def _scan_or_explain(order: Order, clock: Clock | None = None) -> Report | str:
    """One broken model must not hide the verdicts on the others."""
    model, data, settings, checkpoint, calibration = order
    try:
        progress = (lambda _, done: clock.show(done)) if clock else None
        return scan_with(model, data, settings, None, calibration, checkpoint, progress=progress)
    except TriggerscanError as error:
        return str(error)
    except Exception as error:
        return f"Unexpected {type(error).__name__}: {first_line(error)}."


def scan_many(orders: Sequence[Order], address: str | None, clock: Clock) -> Iterator[Report | str]:
    """For each model in order, its report or the reason why there is none."""
    if address is None:
        for index, order in enumerate(orders):
            with clock.stage(order.model, index / len(orders), (index + 1) / len(orders)):
                yield _scan_or_explain(order, clock)
        return

    from triggerscan.execution import cluster

    with cluster.connected(address) as ray, clock.stage("Scanning on the cluster", 0.0, 1.0):
        resources = cluster.worker_resources(ray, orders[0].settings.device)[1]
        remote = ray.remote(max_retries=cluster.RESTARTS, **resources)(_scan_or_explain)
        for index, reference in enumerate([remote.remote(order) for order in orders], 1):
            try:
                yield ray.get(reference)
            except ray.exceptions.RayError as error:
                yield f"A Ray worker failed for good: {first_line(error)}."
            clock.show(index / len(orders))
