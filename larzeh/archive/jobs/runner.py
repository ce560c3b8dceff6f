"""Runs a task's jobs on workers, and keeps their results in a journal so that a stopped run resumes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from larzeh.archive.inputs.finder import Finder, Input
from larzeh.archive.inputs.selection import Selection
from larzeh.archive.jobs import workers
from larzeh.archive.jobs.journal import Journal
from larzeh.archive.jobs.plan import Index
from larzeh.archive.jobs.progress import Progress
from larzeh.archive.jobs.task import Result, Task, release
from larzeh.waveforms.summary import Summary

KeyedJob = tuple[str, Any]
"""A job after its key, which is the same for two jobs only if they give the same result."""


@dataclass(frozen=True)
class Executor:
    """Where jobs run: on this machine's threads or processes, or on the cluster of a Dask scheduler."""

    cores: int = 1
    scheduler: str | None = None
    processes: bool = False

    def results(self, task: Task, jobs: Iterable[KeyedJob], total: int) -> Iterator[tuple[str, Result]]:
        count = max(1, min(self.cores, total))
        task = task.with_threads(1 if self.scheduler else self.cores // count)
        wants_processes = self.processes and count > 1 and not self.scheduler
        with task.for_processes() if wants_processes else nullcontext() as shared:
            work = partial(_do, shared or task)
            if self.scheduler:
                results = workers.run_on_dask(work, jobs, self.scheduler)
            elif count == 1:
                results = workers.run_here(work, jobs)
            elif shared:
                results = workers.run_on_processes(work, jobs, count)
            else:
                results = workers.run_on_threads(work, jobs, count)
            for (key, job), result in results:
                yield key, _lost(job) if isinstance(result, workers.Lost) else result


class Run:
    """Does one task or several in turn, and keeps the account of them all."""

    def __init__(self, executor: Executor, *, progress: bool = False) -> None:
        self.executor, self.progress = executor, progress
        self.summary = Summary()
        self.jobs = self.resumed = 0
        self.worth_resuming = False

    @property
    def has_read_data(self) -> bool:
        return any(sensor.picked_s for sensor in self.summary.sensors.values())

    def find(self, inputs: Iterable[Input], selection: Selection, outputs: Sequence[Path] = ()) -> Index:
        """Which input holds which station on which day. The run's own `outputs` are not taken as inputs."""
        finder = Finder(selection, self.summary, outputs)
        finder.add(inputs, self.progress)
        self.worth_resuming |= finder.worth_retrying
        return finder.index

    def execute(self, task: Task, jobs: Iterable[KeyedJob], total: int, journal: Journal[Any]) -> None:
        """Do the jobs that the journal lacks. They are taken from `jobs` only as workers come free."""

        def unfinished() -> Iterator[KeyedJob]:
            for key, job in jobs:
                self.jobs += 1
                if journal.want(key):
                    self.resumed += 1
                    bar.update()
                else:
                    yield key, job

        try:
            with Progress(total, "job", task.label, self.progress) as bar:
                for key, result in self.executor.results(task, unfinished(), total):
                    journal.add(key, result.records, result.summary.to_dict(), result.whole)
                    self.worth_resuming |= not result.whole
                    bar.update()
        finally:
            release()
        for summary in journal.summaries():
            self.summary.merge(Summary.from_dict(summary))


def _do(task: Task, keyed: KeyedJob) -> Result:
    return task(keyed[1])


def _lost(job: Any) -> Result:
    summary = Summary()
    summary.skip(str(job), "every worker that took it died; check its files, and the memory", problem=True)
    return Result([], summary, whole=False)
