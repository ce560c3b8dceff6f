import json

import obspy
import pytest

import larzeh
from larzeh.datasets.catalog import open_dataset

pytestmark = pytest.mark.slow


def test_benchmark_takes_an_open_data_set_and_a_runs_folder(run, tmp_path):
    results = larzeh.benchmark(open_dataset("simulated:20"), [run, "stalta"], tmp_path, limit=2)
    assert [each["model"] for each in results["models"]] == [run.name, "stalta"]
    assert results == json.loads((tmp_path / "results.json").read_text())


def test_export_gives_the_runs_own_picks_and_never_overwrites_the_checkpoint(run, tmp_path):
    low = {"p_threshold": 0.001}
    files = larzeh.export_model(run, tmp_path / "mine.onnx"), run / "model.onnx"
    ours, theirs = ([p.time_ns for p in larzeh.pick(obspy.read(), each, parameters=low)] for each in files)
    assert ours == theirs != []
    with pytest.raises(larzeh.LarzehError, match="not written by larzeh export"):
        larzeh.export_model(run, run / "model.ckpt")


def test_crossvalidate_gives_the_table_of_its_folds(small, tmp_path):
    table = larzeh.crossvalidate([*small, "trainer.max_steps=1"], tmp_path, folds=2, only=[2])
    assert table["fold"].tolist() == ["2", "mean", "std"] and table["test_records"][0] in range(8, 13)


def test_a_wrong_call_says_what_to_give(tmp_path):
    with pytest.raises(larzeh.LarzehError, match=r"as a list, such as \['model=lcnn', 'seed=1'\]"):
        larzeh.crossvalidate("model=lcnn seed=1", tmp_path)
    with pytest.raises(larzeh.LarzehError, match="at least one model"):
        larzeh.benchmark("simulated", [], tmp_path)
