"""Where jobs run: in this thread, or on threads, local processes or a Dask cluster.

Each runner yields a job with its result, or with `Lost` if the job kept killing its worker.
"""

import itertools
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from larzeh.errors import InputError, UsageError

ATTEMPTS_ALONE = 2
CONNECT_TIMEOUT_S = 10

JobT = TypeVar("JobT")
ResultT = TypeVar("ResultT")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lost:
    """Stands for the result of a job whose workers died."""


class _WaitingJobs(Generic[JobT]):
    """Jobs that are made only when they are next, since one may carry much data."""

    def __init__(self, jobs: Iterable[JobT]) -> None:
        self._rest = iter(jobs)
        self.front: deque[JobT] = deque()

    def __bool__(self) -> bool:
        if not self.front:
            self.front.extend(itertools.islice(self._rest, 1))
        return bool(self.front)


def run_here(work: Callable[[JobT], ResultT], jobs: Iterable[JobT]) -> Iterator[tuple[JobT, ResultT | Lost]]:
    for job in jobs:
        yield job, work(job)


def run_on_threads(
    work: Callable[[JobT], ResultT], jobs: Iterable[JobT], count: int
) -> Iterator[tuple[JobT, ResultT | Lost]]:
    with ThreadPoolExecutor(count) as pool:
        for job, future in _completed(pool, work, _WaitingJobs(jobs), count):
            yield job, future.result()


def run_on_processes(
    work: Callable[[JobT], ResultT], jobs: Iterable[JobT], count: int
) -> Iterator[tuple[JobT, ResultT | Lost]]:
    waiting = _WaitingJobs(jobs)
    while waiting:
        suspects: list[JobT] = []
        yield from _until_a_worker_dies(work, waiting, count, suspects)
        if suspects:
            log.warning("A worker died; its work is being done again.")
        # One death breaks the whole pool, so only running each job alone tells which is to blame.
        for job in suspects:
            yield _run_alone(work, job)


def run_on_dask(
    work: Callable[[JobT], ResultT], jobs: Iterable[JobT], address: str
) -> Iterator[tuple[JobT, ResultT | Lost]]:
    from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        remedy = "start `dask scheduler` and give the address that it prints"
        raise UsageError(f"{address}: no Dask scheduler answers there ({error}); {remedy}") from error
    with client:
        if not client.nthreads():
            log.warning("%s has no workers yet; waiting for one.", address)
        executor = client.get_executor(pure=False)
        # Workers may join at any time, so the queue is kept well ahead of those that are there.
        depth = 256 + 2 * sum(client.nthreads().values())
        for job, future in _completed(executor, work, _WaitingJobs(jobs), depth):
            try:
                yield job, future.result()
            except KilledWorker:
                yield job, Lost()
            except CancelledError as error:
                raise InputError(f"{address}: the scheduler went away; run the command again") from error


def _completed(
    pool: Executor, work: Callable[[JobT], ResultT], waiting: _WaitingJobs[JobT], depth: int
) -> Iterator[tuple[JobT, Future[ResultT]]]:
    """Finished futures, with few jobs handed out at a time, so that results never pile up."""
    running: dict[Future[ResultT], JobT] = {}
    while True:
        with suppress(BrokenExecutor):
            while waiting and len(running) < depth:
                future = pool.submit(work, waiting.front[0])
                running[future] = waiting.front.popleft()
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future


def _until_a_worker_dies(
    work: Callable[[JobT], ResultT], waiting: _WaitingJobs[JobT], count: int, suspects: list[JobT]
) -> Iterator[tuple[JobT, ResultT]]:
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    # A fork starts in milliseconds with the libraries loaded, but is safe only from a lone thread.
    can_fork = sys.platform == "linux" and threading.active_count() == 1 and "torch" not in sys.modules
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    with ProcessPoolExecutor(count, context, initializer=_end_with_parent) as pool:
        for job, future in _completed(pool, work, waiting, count):
            try:
                yield job, future.result()
            except BrokenProcessPool:
                suspects.append(job)


def _run_alone(work: Callable[[JobT], ResultT], job: JobT) -> tuple[JobT, ResultT | Lost]:
    for _ in range(ATTEMPTS_ALONE):
        if finished := list(_until_a_worker_dies(work, _WaitingJobs([job]), 1, [])):
            return finished[0]
    return job, Lost()


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
