"""What a run does to each of its jobs, and the parts that tasks on waveforms share."""

from __future__ import annotations

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from larzeh.archive.inputs import fdsn
from larzeh.archive.inputs.selection import Selection, station_code
from larzeh.archive.inputs.sources import File, Need, Reader
from larzeh.archive.jobs.plan import Job
from larzeh.errors import InputError, UsageError
from larzeh.pickers.choice import PickerChoice
from larzeh.pickers.devices import Device
from larzeh.pickers.protocol import Picker
from larzeh.pickers.registry import proper_name
from larzeh.times import iso
from larzeh.waveforms.blocks import Packet
from larzeh.waveforms.formats.headers import reconciled
from larzeh.waveforms.reading import trimmed
from larzeh.waveforms.summary import Summary

if TYPE_CHECKING:
    from larzeh.waveforms.stations import Stations

# Data read beyond what a model needs: for resampling, the repair of faults, and amplitude windows.
EXTRA_MARGIN_S = 30.0


class Result(NamedTuple):
    records: list[Any]
    summary: Summary
    whole: bool = True
    """False if another try might do better."""


class _WorkerState(threading.local):
    """What a worker keeps from one job to the next."""

    def __init__(self) -> None:
        self.task: tuple[str, int] | None = None
        self.picker: Picker | None = None
        self.reader = Reader()


_worker = _WorkerState()


def release() -> None:
    """Let go of this thread's model and files."""
    _worker.__init__()  # type: ignore[misc]


class Task(ABC):
    """Turns one job into records. It is pickled and sent to workers."""

    label: ClassVar[str]
    """What the progress bar calls the work."""

    @abstractmethod
    def do(self, job: Any, summary: Summary) -> Result: ...

    def __call__(self, job: Any) -> Result:
        summary = Summary()
        try:
            return self.do(job, summary)
        except (UsageError, ImportError):
            release()
            raise
        except Exception as error:  # One day's fault, even ours, must not end a run over years.
            release()
            summary.skip(str(job), f"{type(error).__name__}: {error}", problem=True)
            return Result([], summary, whole=False)

    def with_threads(self, threads: int) -> Self:
        """The same task for a worker that has this many cores to itself."""
        return self

    @contextmanager
    def for_processes(self) -> Iterator[Self | None]:
        """The same task for this machine's worker processes, or None if it must run on threads."""
        yield self


def read_job(
    job: Job, selection: Selection, start_ns: int, end_ns: int, summary: Summary
) -> tuple[list[Packet], bool]:
    """The job's selected samples between two times, and False if asking again might give more."""

    def is_wanted(packet: Packet) -> bool:
        codes = packet.network, packet.station, packet.location, packet.channel
        return station_code(*codes[:2]) in job.stations and selection.wants(*codes)

    _worker.reader.keep_only(job.sources)
    packets, whole = [], True
    for source in job.sources:
        try:
            found = _worker.reader.read(source, Need(job.stations, start_ns, end_ns), summary.warn)
        except InputError as error:
            whole &= not isinstance(error, fdsn.UnavailableError)
            summary.skip(source.path if isinstance(source, File) else str(job), str(error), problem=True)
            continue
        packets += trimmed(filter(is_wanted, found), start_ns, end_ns)
    if not packets and not summary.failed:
        summary.skip(str(job), "no data at the selected times")
    return reconciled(packets), whole


@dataclass(frozen=True)
class ModelTask(Task):
    """Runs a picker or a detector, which each worker loads once."""

    choice: PickerChoice
    selection: Selection = field(default_factory=Selection)
    components: Mapping[str, str] = field(default_factory=dict)
    stations: Stations | None = None
    sha256: str | None = None
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)
    """A cluster's workers outlive a run, and must not carry its model or files into the next."""
    served_at: str | None = None
    """The address of the process that runs the network for this one."""

    def pinned(self) -> Self:
        """The same task for a worker in another folder, which refuses to run any other model file."""
        choice = replace(self.choice.anywhere(), threads=1)
        return replace(self, choice=choice, sha256=choice.sha256())

    def with_threads(self, threads: int) -> Self:
        return replace(self, choice=replace(self.choice, threads=threads))

    @contextmanager
    def for_processes(self) -> Iterator[Self | None]:
        """A GPU gets one session, in this process. With one for each worker they would only take turns."""
        if not Device.parse(self.choice.device).is_gpu:
            yield self
            return
        from larzeh.pickers.model_file import open_model
        from larzeh.pickers.serving import CAN_SERVE, serving

        if not (CAN_SERVE and self.choice.sha256()):
            yield None
            return
        with serving(open_model(proper_name(self.choice.model), device=self.choice.device)) as address:
            yield replace(self, served_at=address)

    def picker(self) -> Picker:
        if _worker.picker is None or _worker.task != (self.run_id, self.choice.threads):
            release()
            if self.sha256 and self.choice.sha256() != self.sha256:
                remedy = "give every worker the same Larzeh and the same file at that path"
                raise UsageError(f"{self.choice.model}: not the model that the run began with; {remedy}")
            _worker.picker = self.choice.load_served(self.served_at) if self.served_at else self.choice.load()
            _worker.task = self.run_id, self.choice.threads
        return _worker.picker

    def provenance(self) -> dict[str, Any]:
        """Everything but the data that decides the results."""
        picker, selection = self.picker(), self.selection
        return {
            "model": picker.name,
            "model_sha256": self.sha256,
            "thresholds": getattr(picker, "thresholds", None),
            "parameters": self.choice.parameters,
            "device": self.choice.device,
            "components": self.components,
            "select": [".".join(pattern) for pattern in selection.patterns],
            "start": None if selection.start_ns is None else iso(selection.start_ns),
            "end": None if selection.end_ns is None else iso(selection.end_ns),
        }
