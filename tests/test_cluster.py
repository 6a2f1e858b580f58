"""A real two-worker Ray cluster on loopback."""

import os
import signal

import pytest
import tiny

import triggerscan
from triggerscan import TriggerscanError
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


def test_many_models_are_spread_over_workers(world, ray, cli, tmp_path):
    options = ["--data", world.samples, "--ray", "local", "--json", tmp_path / "reports"]
    assert cli("scan", world.clean, world.backdoored, *options, "--base", world.base).code == 1
    reports = map(triggerscan.Report.load, (tmp_path / "reports").glob("*.json"))
    found = {report.model.name: report.exit_code for report in reports}
    assert found == {str(world.clean): 0, str(world.backdoored): 1}


def test_a_busy_cluster_lends_what_is_free_and_a_full_one_is_an_error(ray, monkeypatch):
    class Idle:
        def __init__(self, device):
            pass

    (first,) = cluster.start_workers(ray, "cpu", Idle, most=1)
    (second,) = cluster.start_workers(ray, "cpu", Idle)
    monkeypatch.setattr(cluster, "PLACE_SECONDS", 0.5)
    with pytest.raises(TriggerscanError, match="no free core"):
        cluster.start_workers(ray, "cpu", Idle)
    with pytest.raises(TriggerscanError, match="no GPU"):
        cluster.start_workers(ray, "cuda:1", Idle)
    for worker in (first, second):
        ray.kill(worker)
