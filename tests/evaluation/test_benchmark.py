import io
import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import obspy
import pandas as pd
import pytest
from click.testing import CliRunner

import larzeh
from larzeh.cli import cli
from larzeh.datasets.catalog import open_dataset
from larzeh.evaluation.correlation import correlations
from larzeh.evaluation.noise import ContinuousNoise, confirmed_picks
from larzeh.pickers.model_file import model_path, open_model
from larzeh.pickers.protocol import Curves
from larzeh.pickers.registry import load_picker
from larzeh.picks import Sensor
from tests.support.scores import score_picker
from tests.support.windows import curves_of

pytestmark = pytest.mark.slow

SOURCE = "simulated:84"
ODD_NAME = "=<b>mine|$x$"


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """A finished benchmark of a network, a detector and a classical picker, and its command."""
    folder = tmp_path_factory.mktemp("bench")
    shutil.copy(model_path("stream"), folder / f"{ODD_NAME}.onnx")
    models = ["-m", folder / f"{ODD_NAME}.onnx", "-m", "lcnn-sa", "-m", "stalta"]
    command = ["benchmark", SOURCE, *models, "--output", folder]
    result = run(*command)
    assert result.exit_code == 0, result.output
    return folder, command


def results(folder):
    return json.loads((folder / "results.json").read_text())


def test_scores_are_those_of_a_plain_run_at_the_thresholds_chosen(bench):
    tasks = results(bench[0])["models"][0]["tasks"]
    picker = load_picker("stream", parameters={f"{k.lower()}_threshold": tasks[k]["threshold"] for k in "PS"})
    for phase, scores in score_picker(picker, open_dataset(SOURCE).split("test")).items():
        assert {key: tasks[phase][key] for key in scores} == pytest.approx(scores, abs=1e-5)
        assert tasks[phase]["f1_low"] <= tasks[phase]["f1"] <= tasks[phase]["f1_high"]
        assert sum(tasks[phase]["residual_counts"]) >= tasks[phase]["hits"] > 0


def test_csv_and_json_agree_and_groups_add_up(bench):
    metrics, groups = (pd.read_csv(bench[0] / name) for name in ("metrics.csv", "groups.csv"))
    tasks = [task for model in results(bench[0])["models"] for task in model["tasks"].values()]
    assert metrics.task.tolist() == ["detection", "P", "S", "detection", "detection", "P", "S"]
    assert metrics.f1.tolist() == [task["f1"] for task in tasks]
    for by in ("signal-to-noise", "distance", "collection", "components"):
        summed = groups[groups.by == by].groupby(["model", "task"], sort=False).hits.sum()
        assert summed.tolist() == metrics.hits.tolist()


def test_the_report_needs_no_other_file_and_names_stay_text(bench):
    page = (bench[0] / "report.html").read_text()
    assert not re.findall(r"src=|href=|url\(", page) and page.count("<svg") >= 8
    assert page.count('<div class="charts">') == 5
    assert "=&lt;b&gt;mine" in page and "<b>mine" not in page
    assert f"'{ODD_NAME}" in (bench[0] / "metrics.csv").read_text()


def test_the_outcomes_add_up_to_the_scores_and_the_histograms(bench):
    metrics, outcomes = (pd.read_csv(bench[0] / name) for name in ("metrics.csv", "outcomes.csv"))
    counts = pd.crosstab([outcomes.model, outcomes.task], outcomes.outcome)
    counts = counts.loc[list(zip(metrics.model, metrics.task, strict=True))]
    assert counts["hit"].tolist() == metrics.hits.tolist()
    assert (counts["hit"] + counts["miss"]).tolist() == metrics.labels.tolist()
    assert (counts["hit"] + counts["false"]).tolist() == metrics.picks.tolist()
    timed = outcomes.query("model == 'stalta' and task == 'P'").residual_s.count()
    assert sum(results(bench[0])["models"][2]["tasks"]["P"]["residual_counts"]) == timed


def test_each_figure_is_a_file_too(bench):
    for name in ("precision_recall", "residuals", "signal_to_noise", "distance", "worst_errors"):
        picture = ElementTree.parse(bench[0] / f"{name}.svg").getroot()
        assert len(picture.findall(".//{*}polyline")) > 3
    assert "stalta: missed" in "".join(picture.itertext())


def test_a_small_benchmark_says_so_and_names_no_winner(bench):
    summary = (bench[0] / "summary.md").read_text()
    assert "5 events, where 30" in summary and "hours of noise" in summary
    assert summary.count("no clear winner") == 3 and "wins" not in summary


def test_finished_models_are_kept_unless_the_data_changes(bench, tmp_path):
    folder, command = bench
    shutil.copytree(folder / "finished", tmp_path / "finished")
    assert run(*command, "--output", tmp_path).exit_code == 0
    assert results(tmp_path) == results(folder), "a second timing would differ"
    assert run("benchmark", SOURCE, "-m", "lcnn-sa", "--limit", 5, "--output", tmp_path).exit_code == 0
    assert results(tmp_path)["models"][0]["tasks"]["detection"]["labels"] <= 5


def test_pearson_is_1_for_the_labels_own_curve_and_low_for_a_late_one():
    curves = [Curves(Sensor("", "", "", ""), 0, 100.0, curves_of(500, 900, 3000)[0])]
    assert correlations(curves, 5, 9) == pytest.approx([1, 1, 1])
    # Two Gaussians of 0.1 s, 0.2 s apart, overlap by 1/e.
    assert correlations(curves, 5.2, 9)[1] == pytest.approx(np.exp(-1), abs=0.02)
    assert np.isnan(correlations(curves, 5, np.nan)).tolist() == [True, False, True]


def test_calibration_stores_the_thresholds_that_the_benchmark_chose(bench, tmp_path):
    result = run("calibrate", "stream", "--data", SOURCE, "--output", tmp_path / "mine.onnx")
    assert result.exit_code == 0, result.output
    spec, tasks = open_model(tmp_path / "mine.onnx").spec, results(bench[0])["models"][0]["tasks"]
    assert [spec.thresholds[key] for key in "PS"] == [tasks[key]["threshold"] for key in "PS"]
    assert spec.provenance["calibration"]["source_sha256"] == open_model("stream").sha256


@pytest.fixture
def restless(tmp_path):
    """Six minutes of "noise" with twelve faint earthquakes in it, each fainter than the last."""
    stream = obspy.read().detrend("demean").taper(0.05)
    for trace in stream:
        quakes = np.concatenate([trace.data * 0.7**n for n in range(12)])
        trace.data = (quakes + np.random.default_rng(ord(trace.id[-1])).normal(0, 20, len(quakes))).round()
    stream.write(tmp_path / "noise.mseed")
    return tmp_path / "noise.mseed"


def test_a_budget_gives_the_lowest_threshold_that_keeps_it(restless, tmp_path):
    output = tmp_path / "mine.onnx"
    assert (
        run("calibrate", "stream", "--noise", restless, "--false-per-hour", 45, "-o", output).exit_code == 0
    )
    lower = open_model(output).spec.thresholds["P"] - 0.01
    picker = load_picker("stream", parameters={"p_threshold": lower, "s_threshold": lower})
    assert (
        len(larzeh.pick(restless, model=output))
        <= 4
        < len(confirmed_picks(picker, ContinuousNoise.read([restless]).packets))
    )


def test_a_detector_keeps_its_budget(restless, tmp_path):
    output = tmp_path / "mine.onnx"
    assert (
        run("calibrate", "lcnn-sa", "--noise", restless, "--false-per-hour", 85, "-o", output).exit_code == 0
    )
    found = pd.read_csv(
        io.StringIO(run("detect", restless, "-m", output).stdout), parse_dates=["start", "end"]
    )
    assert 0 < (found.end - found.start).sum().total_seconds() <= 8 * 25.6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["calibrate", "stream", "-o", "x.onnx"], "give --data"),
        (["calibrate", "stalta", "--data", SOURCE, "-o", "x.onnx"], "stored in a model file"),
        (["calibrate", "mine.onnx", "--data", SOURCE, "-o", "mine.onnx"], "write to a new file"),
        (["benchmark", "nonesuch", "-m", "lcnn-sa", "-o", "x"], "no such data set"),
        (["benchmark", SOURCE, "-m", "nonesuch", "-o", "x"], "no such model"),
    ],
)
def test_a_wrong_call_is_explained_and_writes_nothing(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(model_path("lcnn-sa"), "mine.onnx")
    result = run(*arguments)
    assert result.exit_code == 2 and cause in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["mine.onnx"]
