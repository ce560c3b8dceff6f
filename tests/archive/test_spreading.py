"""Processes, Dask, dead workers and killed runs all write the picks of a plain run."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from larzeh.archive.jobs.journal import PICKS, open_journal
from larzeh.archive.jobs.runner import Executor, Run
from larzeh.archive.pick import PickRun, PickTask
from larzeh.pickers.choice import PickerChoice
from larzeh.pickers.devices import CPU_AS_GPU
from larzeh.pickers.model_file import ModelFile

pytestmark = pytest.mark.slow

# The real command, in a process whose reader dies on station C: once, or always if the mark cannot be made.
_DYING = """
import os, signal, sys
from pathlib import Path
from larzeh.archive.inputs import sources
from larzeh.cli import main

read, mark = sources.read_packets, Path(sys.argv[1])

def read_or_die(path, *rest):
    if "BW.C." in path and not mark.exists():
        if mark.parent.exists():
            mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return read(path, *rest)

sources.read_packets = read_or_die
main(["pick", *sys.argv[2:]])
"""
forks = pytest.mark.skipif(sys.platform != "linux", reason="only a forked worker inherits the faulty reader")


def dying(*arguments):
    return subprocess.run(
        [sys.executable, "-c", _DYING, *map(str, arguments)], capture_output=True, text=True
    )


def test_a_killed_run_leaves_no_output_and_resumes_where_it_stopped(pick, sds):
    assert dying("mark", sds.root, "-o", "picks.csv").returncode == -signal.SIGKILL
    assert not Path("picks.csv").exists()
    plain, resumed = pick(sds.root), pick(sds.root, "-o", "picks.csv")
    assert "resumed: 2 of 8 jobs were already done" in resumed.account
    assert Path("picks.csv").read_text() == plain.text
    assert resumed.account.splitlines()[-1] == plain.account.splitlines()[-1]
    assert sorted(path.name for path in Path().iterdir()) == ["mark", "picks.csv", "picks.csv.json"]


def test_other_settings_never_resume_from_the_old_picks(pick, sds):
    dying("mark", sds.root, "-o", "picks.csv")
    assert "resumed" not in pick(sds.root, "-o", "picks.csv", "--set", "p_threshold=0.99").account


def test_picks_made_without_details_do_not_serve_a_run_that_wants_them(tmp_path, record):
    def resumed(details):
        run = Run(Executor(1))
        with open_journal(tmp_path / "picks.resume", PICKS) as journal:
            PickRun(run, [tmp_path / record], PickTask(PickerChoice(), details=details)).execute(journal)
            return run.resumed, next(journal.records()).snr_db is not None

    assert [resumed(each) for each in (False, False, True, False)] == [
        (0, False),
        (1, False),
        (0, True),
        (1, True),
    ]


def test_two_runs_cannot_share_an_output(pick, record):
    with open_journal(Path("picks.csv.resume"), PICKS):
        done = pick(record, "-o", "picks.csv")
    assert done.status == 2 and "another run is writing this output" in done.account


@forks
def test_a_dead_worker_loses_nothing(pick, sds):
    done = dying("mark", sds.root, "--threads", 2)
    assert (done.returncode, done.stdout) == (0, pick(sds.root).text) and "A worker died" in done.stderr


@forks
def test_a_job_that_kills_every_worker_is_named_and_the_rest_is_written(pick, sds):
    done = dying("no/mark", sds.root, "--threads", 2, "-o", "picks.csv")
    assert done.returncode == 1 and "BW.C on 2021-01-01: every worker that took it died" in done.stderr
    assert Path("picks.csv").read_text() == pick(sds.root, "--select", "A,B,D").text
    assert "resumed: 6 of 8" in pick(sds.root, "-o", "picks.csv").account
    assert Path("picks.csv").read_text() == pick(sds.root).text


def test_one_long_file_is_shared_between_workers(pick, quakes):
    quakes(repeats=121).write("long.mseed", "MSEED")
    assert len(PickRun(Run(Executor(2)), ["long.mseed"], PickTask(PickerChoice())).jobs) == 2
    shared, plain = pick("long.mseed", "--threads", 2), pick("long.mseed")
    assert [row["time"] for row in shared.rows] == [row["time"] for row in plain.rows] and len(
        plain.rows
    ) > 200
    assert shared.account.splitlines()[-1] == plain.account.splitlines()[-1]


def test_dask_writes_the_same_picks_even_if_a_worker_dies(pick, sds):
    distributed = pytest.importorskip("distributed")

    class DieOnce(distributed.WorkerPlugin):
        mark = Path("mark").absolute()

        def transition(self, key, start, finish, **_):
            if finish == "executing" and not self.mark.exists():
                self.mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(DieOnce())
        done = pick(sds.root, "--dask", cluster.scheduler_address)
    assert (done.status, done.text) == (0, pick(sds.root).text) and Path("mark").exists()


def test_a_scheduler_that_does_not_answer_is_a_wrong_call(pick, record, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("larzeh.archive.jobs.workers.CONNECT_TIMEOUT_S", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = pick(record, "--dask", f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert done.status == 2 and "no Dask scheduler answers" in done.account


def test_on_a_gpu_worker_processes_send_their_work_to_one_session(pick, sds, monkeypatch):
    alone, calls, run = pick(sds.root, "--device", CPU_AS_GPU), [], ModelFile.run
    monkeypatch.setattr(ModelFile, "run", lambda file, *rest: calls.append(file) or run(file, *rest))
    shared = pick(sds.root, "--device", CPU_AS_GPU, "--threads", 2)
    assert (shared.status, shared.text) == (0, alone.text)
    assert len(shared.rows) > 50
    # Polarity is told by the workers, so this process ran nothing but the picker's graph.
    assert {(id(file.session), file.spec.kind) for file in calls} == {(id(calls[0].session), "stream")}
