"""`detect` on the jobs, workers and journal that `pick` has."""

from pathlib import Path

import pytest
from click.testing import CliRunner

import larzeh.archive.api as api
from larzeh.archive.detect import DetectTask
from larzeh.cli import cli
from larzeh.pickers.detector import load_detector
from larzeh.pickers.pipeline import Pipeline
from larzeh.waveforms.reading import packets_from_stream


def detect(*arguments):
    return CliRunner().invoke(cli, ["detect", *map(str, arguments)])


def test_jobs_on_two_threads_give_the_detections_of_one_unbroken_scan(sds):
    detector = load_detector()
    pipeline = Pipeline(detector)
    pipeline.feed(packets_from_stream(sds.stream))
    pipeline.flush()
    expected, found = detector.take(), api.detect(sds.root, threads=2)
    assert [(each.sensor, each.start_ns, each.end_ns) for each in found] == [
        (each.sensor, each.start_ns, each.end_ns) for each in expected
    ]
    assert [each.probability for each in found] == pytest.approx([e.probability for e in expected], abs=1e-4)
    midnight_ns = 1_609_459_200 * 10**9
    assert any(each.start_ns < midnight_ns < each.end_ns for each in found)


def test_an_interrupted_scan_resumes(sds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = DetectTask.do

    def scan_until_c(task, job, summary):
        if job.stations == (("BW", "C"),):
            raise KeyboardInterrupt
        return scan(task, job, summary)

    with monkeypatch.context() as patch:
        patch.setattr(DetectTask, "do", scan_until_c)
        assert detect(sds.root, "-o", "found.csv").exit_code and not Path("found.csv").exists()
    assert "resumed: 2 of 8 jobs" in detect(sds.root, "-o", "found.csv").stderr
    assert Path("found.csv").read_text() == detect(sds.root).stdout
    assert sorted(path.name for path in Path().iterdir()) == ["found.csv", "found.csv.json"]
