"""`isolation: dask`, on a real cluster of separate worker processes that cannot see the tests' code."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tricobbler import CommandAgent, ManifestError, Scheduler

from .support import CLI, PATIENCE, cli, context, is_alive, lines_of, started, wait_until, workflow, write

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("dask")


class Cluster:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.workers = stack, folder, []
        file = folder / "scheduler.json"
        self.start("scheduler", "--port", 0, "--scheduler-file", file)
        self.address = json.loads(
            wait_until(lambda: file.exists() and file.read_text().strip().endswith("}") and file.read_text())
        )["address"]
        self.client = stack.enter_context(distributed.Client(self.address, set_as_default=False))

    def start(self, *words):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": self.folder}
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        return self.stack.enter_context(started(sys.executable, "-m", "dask", *words, *local, **quiet))

    def fill(self):
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        self.workers += [
            self.start("worker", self.address, "--nthreads", 1, "--no-nanny") for _ in range(2 - len(self.workers))
        ]
        wait_until(lambda: self.pids() == {worker.pid for worker in self.workers})

    def pids(self):
        return set(self.client.run(os.getpid).values())


@pytest.fixture(scope="module")
def _cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("cluster"))


@pytest.fixture
def cluster(_cluster):
    _cluster.fill()
    return _cluster


STEPS = """
    import dataclasses, os, time, psutil
    @dataclasses.dataclass
    class Sum:
        value: int
        worker: int
    def worker_pid():
        return psutil.Process().parents()[2].pid
    def crunch(item, limit):
        from neighbour import squares
        return Sum(squares(limit) + item, worker_pid())
    def stuck(runtime, place):
        with open(place + "/began", "a") as file:
            print(os.getpid(), worker_pid(), file=file)
        runtime.log("streamed while running")
        while runtime.attempt == 0:
            time.sleep(0.05)
        return runtime.attempt
    """


def function(name):
    write("dask_steps.py", STEPS)
    write("neighbour.py", "def squares(limit): return sum(n * n for n in range(limit))")
    return {name: {"type": "function", "function": f"dask_steps.py:{name}"}}


def stuck_workflow(cluster, **keys):
    state = {"name": "stuck", "isolation": "dask", **keys}
    workflow(
        [state],
        defined=function("stuck"),
        parameters={"place": os.getcwd()},
        dask={"address": cluster.address},
        grace=0.1,
    ).write("workflow.yaml")


def test_a_cpu_bound_fan_out_spreads_over_the_workers(cluster, run, monkeypatch):
    monkeypatch.setenv("CLUSTER", cluster.address)
    big = b"x" * 10_000_000
    states = [
        {"name": "big"},
        {"name": "limit", "agent_id": "limit"},
        {"name": "crunch", "depends_on": "limit", "for_each": "range(8)", "isolation": "dask"},
        {"name": "echo", "depends_on": "big", "isolation": "dask"},
        {"name": "shell", "depends_on": "limit", "isolation": "dask"},
    ]
    agents = {
        "big": lambda: big,
        "limit": lambda: 10**6,
        "echo": lambda runtime: runtime.context.get_attachment_by_state("big")["result"],
    }
    result = run(
        states,
        agents | {"shell": CommandAgent(["cat"], output="json")},
        defined=function("crunch"),
        dask={"address": "${CLUSTER}"},
    )
    sums = result.results["crunch"]
    assert [each.value for each in sums] == [sum(n * n for n in range(10**6)) + item for item in range(8)]
    assert {each.worker for each in sums} == cluster.pids()
    assert (result.results["echo"] == big, result.results["shell"]) == (True, {"limit": 10**6})


def test_a_hung_agent_is_killed_and_the_workers_live(cluster):
    stuck_workflow(cluster, timeout=3, for_each=[1, 2, 3])  # The third waits for a worker, and that is not timed.
    before = cluster.pids()
    result = Scheduler("workflow.yaml").start()
    assert (result.states["stuck"].error.kind, len(lines_of("began")), cluster.pids()) == ("timeout", 3, before)
    assert not any(is_alive(line.split()[0]) for line in lines_of("began"))


def is_streaming():
    return (
        lines_of("began") and "streamed while running" in context().get_runtime_log(context().list_incomplete()[0])[-1]
    )


def test_a_lost_worker_is_a_crash_that_only_our_plan_retries(cluster):
    stuck_workflow(cluster, max_retry=1)
    with started(*CLI, "run", "--run-id", "run") as process:
        wait_until(is_streaming)
        child, worker = map(int, lines_of("began")[0].split())
        os.kill(worker, signal.SIGKILL)
        assert process.communicate(timeout=PATIENCE)[0] == "1\n"
    first = context().get_attachment(context().list_attachments()[0]["execution_id"])
    assert (first["error"]["kind"], "Dask worker was lost" in first["error"]["message"], len(lines_of("began"))) == (
        "crash",
        True,
        2,
    )
    wait_until(lambda: not is_alive(child))


def test_a_killed_scheduler_leaves_no_orphan_and_resumes(cluster):
    stuck_workflow(cluster)
    with started(*CLI, "run", "--run-id", "run"):
        wait_until(is_streaming)
    wait_until(lambda: not is_alive(lines_of("began")[0].split()[0]))
    assert cli("resume").stdout == "1\n"
    assert ([each["attempt"] for each in context().list_attachments()], len(context().list_incomplete())) == ([1], 1)


def test_an_unreachable_cluster_is_named_before_a_folder_exists(run):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ManifestError, match=f"cannot reach the Dask scheduler at {address}"):
            run([{"name": "a", "isolation": "dask"}], {"a": time.time}, dask={"address": address})
    assert not Path(".tricobbler").exists()


def test_what_cannot_work_on_dask_is_refused(run):
    with pytest.raises(ManifestError, match="not on Dask"):
        run([{"name": "a", "isolation": "dask"}], {"a": CommandAgent(["true"], mcp=True)})


def test_without_an_address_a_local_cluster_comes_and_goes(run):
    def look():
        listening = []
        for member in set(psutil.Process().children(recursive=True)) - before:
            with suppress(psutil.NoSuchProcess):  # The first attempt's keeper may be on its way out.
                found = member.net_connections("tcp")
                listening.append((member.pid, [each.laddr.ip for each in found if each.status == "LISTEN"]))
        return listening

    before = set(psutil.Process().children(recursive=True))
    result = run([{"name": "a", "isolation": "dask"}, {"name": "look", "priority": 1}], {"a": lambda: 42, "look": look})
    assert result.results["a"] == 42
    assert {ip for _, listening in result.results["look"] for ip in listening} == {"127.0.0.1"}
    wait_until(lambda: not any(is_alive(pid) for pid, _ in result.results["look"]))


def test_an_input_that_items_share_travels_to_each_worker_once(cluster, run):
    big = "x" * 5_000_000
    with counting_proxy(cluster.address) as (address, sent, _):
        states = [
            {"name": name, "depends_on": "big", "for_each": "range(8)", "isolation": "dask"} for name in ("size", "wc")
        ]
        agents = {"big": lambda: big, "size": lambda big, item: len(big) + item, "wc": CommandAgent(["wc", "-c"])}
        results = run(["big", *states], agents, dask={"address": address}).results
    assert (results["size"], set(results["wc"])) == ([len(big) + item for item in range(8)], {str(len(big) + 23)})
    assert 2 * len(big) < sum(sent) < 5 * len(big)  # For each of two workers, once as a pickle and once as JSON.


def test_seats_are_given_back_while_nothing_needs_them(cluster, run):
    def other_user():
        return cluster.client.gather(cluster.client.map(abs, [-1, -2], pure=False))

    states = [{"name": "a", "for_each": "range(6)", "isolation": "dask"}, {"name": "other_user", "priority": 1}]
    assert run(states, {"a": lambda: 1, "other_user": other_user}, dask={"address": cluster.address}).output == [1, 2]


def test_a_worker_without_the_package_is_named(cluster, run):
    def hide(is_hidden):
        sys.modules.update({"tricobbler": None}) if is_hidden else sys.modules.pop("tricobbler")

    cluster.client.run(hide, True)
    try:
        result = run([{"name": "a", "isolation": "dask"}], {"a": int}, dask={"address": cluster.address})
    finally:
        for worker in cluster.workers:
            worker.kill()
            worker.wait()
    assert "lacks a package" in result.states["a"].error.message
    assert "install tricobbler[dask] there" in result.states["a"].error.message


def test_it_connects_again_after_dasks_scheduler_was_away(cluster, run):
    def away():
        cut()
        return "back"

    with counting_proxy(cluster.address) as (address, _, cut):
        states = [
            {"name": "before", "isolation": "dask", "priority": 3},
            {"name": "away", "priority": 2},
            {"name": "after", "isolation": "dask", "priority": 1, "max_retry": 1},
        ]
        assert run(states, {"before": int, "away": away, "after": int}, dask={"address": address}).status == "succeeded"


@contextmanager
def counting_proxy(target):
    """An address that leads to Dask's scheduler, the sizes of what was sent there, and a way to cut all connections."""
    sent, ends = [], []

    def carry(source, sink, sizes):
        with suppress(OSError):
            while data := source.recv(1 << 20):
                sizes.append(len(data))
                sink.sendall(data)
        cut([source, sink])

    def accept():
        with suppress(OSError):
            while True:
                ends.extend(
                    pair := (listener.accept()[0], socket.create_connection(("127.0.0.1", target.rpartition(":")[2])))
                )
                for way in ((*pair, sent), (*pair[::-1], [])):
                    threading.Thread(target=carry, args=way, daemon=True).start()

    def cut(these=ends):
        for end in list(these):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}", sent, cut
        cut([listener, *ends])
