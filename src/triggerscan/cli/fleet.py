"""Scans several models, one after another or spread over Ray workers."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from triggerscan.api import scan_with
from triggerscan.errors import TriggerscanError, first_line
from triggerscan.execution.clock import Clock
from triggerscan.formats.report import Report
from triggerscan.settings import Settings

SCAN_SECONDS = 86_400  # that a scan on a cluster may take without --time-limit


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
        workers = cluster.start_workers(ray, orders[0].settings.device, _Scanner, most=len(orders))
        try:
            for index, result in enumerate(_spread(ray, workers, orders), 1):
                yield result
                clock.show(index / len(orders))
        finally:
            for worker in workers:
                ray.kill(worker)


class _Scanner:
    def __init__(self, device: str) -> None:
        self.device = device

    def scan(self, order: Order) -> Report | str:
        settings = order.settings.model_copy(update={"device": self.device})
        return _scan_or_explain(order._replace(settings=settings))


def _spread(ray: Any, workers: list[Any], orders: Sequence[Order]) -> Iterator[Report | str]:
    """Each order goes to the next worker that is idle."""
    from triggerscan.execution import cluster

    patience = max(order.settings.time_limit or SCAN_SECONDS for order in orders)
    idle, waiting, busy, sent = list(workers), list(orders), dict[Any, Any](), list[Any]()
    for index in range(len(orders)):
        while index == len(sent) or sent[index] in busy:
            while idle and waiting:
                sent.append(idle[-1].scan.remote(waiting.pop(0)))
                busy[sent[-1]] = idle.pop()
            if not (done := ray.wait([*busy], timeout=patience + cluster.PIECE_SECONDS)[0]):
                yield from ["No Ray worker answered in time. See `ray status`."] * (
                    len(orders) - index
                )
                return
            idle.append(busy.pop(done[0]))
        try:
            yield ray.get(sent[index])
        except ray.exceptions.RayError as error:
            yield cluster.failure(ray, error)
