"""A real two-worker Ray cluster on loopback."""

import os
import signal

import pytest
import tiny

import triggerscan
from triggerscan.execution import cluster

PAPER = {"beam": 2, "max_tokens": 2, "penalty": 0.05, "top": 1}


@pytest.fixture(scope="module")
def ray():
    with cluster.connected("local", cpus=2) as module:
        yield module


def test_the_report_is_that_of_one_process_even_if_a_worker_is_killed(world, ray, monkeypatch):
    def scan(**options):
        report = triggerscan.scan(
            world.backdoored, tiny.rows(24), method="exhaustive", paper=PAPER, **options
        )
        return report.model_dump(exclude={"seconds"})

    fetch, results, killed = cluster.ClusterRunner._result, [], []

    def fetch_and_kill(runner, reference):
        results.append(reference)
        if len(results) == 8:
            assert len(runner.workers) == 2
            killed.append(ray.get(runner.workers[0].__ray_call__.remote(lambda _: os.getpid())))
            os.kill(killed[0], signal.SIGKILL)
        return fetch(runner, reference)

    monkeypatch.setattr(cluster.ClusterRunner, "_result", fetch_and_kill)
    assert scan(ray="local") == scan()
    assert killed and len(results) > 16


def test_many_models_are_spread_over_workers(world, ray, cli):
    result = cli("scan", world.clean, world.backdoored, "--data", world.samples, "--ray", "local")
    assert result.code == 1 and "clean" in result.out and tiny.TRIGGER in result.out
