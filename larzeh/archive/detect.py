"""The detection task, which runs on the same jobs, workers and journal as picking."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from larzeh import __version__
from larzeh.archive.inputs.finder import Input
from larzeh.archive.jobs.journal import Journal, sensor_codec
from larzeh.archive.jobs.plan import Job, sliced
from larzeh.archive.jobs.runner import Run
from larzeh.archive.jobs.statistics import feed_job
from larzeh.archive.jobs.task import EXTRA_MARGIN_S, ModelTask, Result, read_job
from larzeh.pickers.choice import PickerChoice
from larzeh.pickers.detector import MIN_RECORD_S, Detector, file_detector, load_detector, merged
from larzeh.pickers.model_file import ModelFile
from larzeh.pickers.pipeline import Pipeline
from larzeh.picks import Detection
from larzeh.times import NS
from larzeh.waveforms.summary import Summary

DETECTIONS = sensor_codec(Detection, lambda found: (found.start_ns, " ".join(found.sensor)))


@dataclass(frozen=True)
class DetectorChoice(PickerChoice):
    """Its parameters are `threshold` and `overlap`."""

    def load(self) -> Detector:
        return load_detector(self.model, threads=self.threads, device=self.device, **self.parameters)

    def from_file(self, file: ModelFile) -> Detector:
        return file_detector(file, **self.parameters)


@dataclass(frozen=True)
class DetectTask(ModelTask):
    """A job scans the windows that start in its own times."""

    label = "scanning"

    def margin_ns(self) -> int:
        return round((self.picker().delay_s + EXTRA_MARGIN_S) * NS)

    def do(self, job: Job, summary: Summary) -> Result:
        detector, margin_ns = cast(Detector, self.picker()), self.margin_ns()
        window = self.selection.clip(job.start_ns - margin_ns, job.end_ns + margin_ns)
        packets, whole = read_job(job, self.selection, *window, summary)
        detector.span_ns = job.start_ns, job.end_ns
        pipeline = Pipeline(
            detector, components=self.components, max_wait_s=0, reorder_s=0, stations=self.stations
        )
        feed_job(pipeline, packets, job, summary)
        for sensor, counts in pipeline.summary.sensors.items():
            if 0 < counts.longest_s < MIN_RECORD_S:
                reason = f"never {MIN_RECORD_S:g} s without a gap, the least that a detector scans"
                summary.skip(str(sensor), reason)
        return Result(detector.take(), summary, whole)


def run_detection(
    run: Run,
    inputs: Iterable[Input],
    task: DetectTask,
    journal: Journal[Detection],
    outputs: Sequence[Path] = (),
    context: str = "",
) -> Iterator[Detection]:
    """Scan what the journal lacks, and give all its detections in time order.

    `context` is whatever the results depend on besides the task and the data.
    """
    task = task.pinned()
    settings = json.dumps(["detect", __version__, task.provenance(), context], sort_keys=True, default=str)
    margin_ns, period_ns = task.margin_ns(), round(NS / task.picker().rate_hz)
    jobs = run.find(inputs, task.selection, outputs).jobs(task.selection, margin_ns, margin_ns)
    jobs = sliced(jobs, run.executor.cores)
    run.execute(task, ((job.key(settings), job) for job in jobs), len(jobs), journal)
    return merged(journal.records(), period_ns)
