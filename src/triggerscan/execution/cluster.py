"""Spreads pieces of work over Ray workers, each of which loads the model once."""

import itertools
import logging
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from triggerscan.errors import TriggerscanError, first_line, require
from triggerscan.execution.runner import Pieces, Work
from triggerscan.models.classifier import Classifier

RESTARTS = 3


@contextmanager
def connected(address: str, cpus: int | None = None) -> Iterator[Any]:
    """The `ray` module, joined to a cluster; "local" starts one on this machine's loopback."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address == "local":
        # Ray otherwise listens on every interface, and runs whatever code it is sent.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    ray = require("ray", "ray", "--ray")
    if ray.is_initialized():
        yield ray
        return
    quiet = {"logging_level": logging.ERROR, "log_to_driver": False}
    try:
        if address == "local":
            # Even with the dashboard and usage reports off, Ray's API server asks the clouds'
            # metadata addresses where it runs. Nothing here needs that server.
            with mock.patch("ray._private.node.Node.start_api_server"):
                ray.init(
                    address,
                    num_cpus=cpus,
                    include_dashboard=False,
                    _node_ip_address="127.0.0.1",
                    **quiet,
                )
        else:
            ray.init(address, **quiet)
    except (OSError, RuntimeError, ValueError) as error:
        raise TriggerscanError(
            f"Cannot join the Ray cluster {address}: {first_line(error)}. Check the address, or "
            "use --ray local."
        ) from error
    try:
        yield ray
    finally:
        ray.shutdown()


def worker_resources(ray: Any, device: str) -> tuple[int, dict[str, int]]:
    """How many workers the cluster holds, and what each takes: a GPU, else a core."""
    resources = ray.cluster_resources()
    if resources.get("GPU") and device != "cpu":
        return int(resources["GPU"]), {"num_gpus": 1}
    return max(1, int(resources.get("CPU", 1))), {"num_cpus": 1}


class Worker:
    def __init__(self, load: Callable[[], Classifier]) -> None:
        self.classifier = load()

    def run(self, work: Work, piece: tuple[Any, ...]) -> Any:
        return work(self.classifier, *piece).numpy()


class ClusterRunner:
    """A worker that dies is started again and repeats its pieces."""

    def __init__(self, ray: Any, load: Callable[[], Classifier], device: str) -> None:
        self.ray = ray
        count, resources = worker_resources(ray, device)
        actor = ray.remote(max_restarts=RESTARTS, max_task_retries=RESTARTS, **resources)(Worker)
        self.workers = [actor.remote(load) for _ in range(count)]

    def map(self, work: Work, pieces: Pieces) -> Iterator[Tensor]:
        pending: deque[Any] = deque()
        for worker, piece in zip(itertools.cycle(self.workers), pieces):
            pending.append(worker.run.remote(work, piece))
            if len(pending) >= 2 * len(self.workers):
                yield self._result(pending.popleft())
        while pending:
            yield self._result(pending.popleft())

    def _result(self, reference: Any) -> Tensor:
        try:
            return torch.tensor(self.ray.get(reference))
        except self.ray.exceptions.RayError as error:
            raise TriggerscanError(
                f"A Ray worker failed for good: {str(error).strip().splitlines()[-1][:300]}. Every "
                "node needs this triggerscan, enough memory, and the model at the same path."
            ) from error

    def remember(self, key: object, compute: Callable[[], Tensor]) -> Tensor:
        return compute()

    def close(self) -> None:
        for worker in self.workers:
            self.ray.kill(worker)
