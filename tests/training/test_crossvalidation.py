import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

from larzeh.cli import cli
from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.holding import held
from larzeh.datasets.splits import fold_splits
from larzeh.errors import UsageError
from larzeh.export.checkpoint import Description, load_checkpoint
from larzeh.pickers.registry import load_picker
from larzeh.training.crossvalidation.folds import run_folds
from larzeh.training.crossvalidation.scores import held_out_scores
from larzeh.training.detection import DetectionTask
from larzeh.training.module import Learner
from larzeh.training.provenance import overlap
from larzeh.training.run import train
from tests.support.scores import score_picker

pytestmark = pytest.mark.slow

SOURCE = "simulated:30"
SMALL = [
    "model=lcnn",
    "model.channels=8",
    f"data.source={SOURCE}",
    "data.batch_size=2",
    "trainer.max_epochs=2",
    "trainer.accelerator=cpu",
    "trainer.enable_progress_bar=false",
    "keep=last",
]


def test_two_processes_make_one_pass_and_report_the_metrics_that_one_finds(tmp_path):
    more = ["trainer=ddp", "task.dev_windows_per_record=3", "data.max_dev_records=3", "--folds=2"]
    command = [sys.executable, "-m", "larzeh", "crossvalidate", *SMALL, *more, "--output", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("| mean |") == 1
    assert done.stderr.count("fold 2 of 2") == 2, "each process says so"

    dataset, held_out = open_dataset(SOURCE), pd.read_csv(tmp_path / "records.csv").fold == 2
    dataset = dataset.assign(split=fold_splits(dataset.metadata, held_out.to_numpy()))
    dev = dataset.split("dev")
    dev = dev.select(dev.metadata.sample(3, random_state=0).index.sort_values())
    model, description = load_checkpoint(tmp_path / "fold-2")
    task = DetectionTask(**{k: v for k, v in description.provenance["task"].items() if k != "_target_"})
    # Nine windows do not divide between two processes.
    with torch.no_grad():
        windows = task.validation_examples(held(dev, 0), model)
        loss, counts = task.validate(model, windows.finish(*windows.read(0, 9)))
    last = pd.read_csv(tmp_path / "fold-2/metrics.csv").iloc[-1]
    for name, value in (task.summarise(counts.numpy())[0] | {"loss": float(loss)}).items():
        assert last[f"dev/{name}"] == pytest.approx(value, abs=1e-5, nan_ok=True)
    assert last["step"] == 2 * np.ceil(len(dataset.split("train")) / 4)
    shared = json.loads((tmp_path / "fold-2/scores.json").read_text())["metrics"]
    assert shared == held_out_scores(tmp_path / "fold-2", dataset.split("test"), 0)["metrics"]


def test_finished_folds_survive_a_crash_and_the_report_covers_all(tmp_path, monkeypatch):
    arguments = ["crossvalidate", *SMALL, "data.steps_per_epoch=1", "--folds=3", "--by=collection"]
    arguments += ["--output", str(tmp_path)]
    usual = Learner.training_step
    with monkeypatch.context() as patch:
        patch.setattr(Learner, "training_step", lambda *a: 1 / 0 if any(tmp_path.glob("*-2")) else usual(*a))
        assert isinstance(CliRunner().invoke(cli, arguments).exception, ZeroDivisionError)
    assert not (tmp_path / "summary.md").exists()
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "fold-1").iterdir()}

    result = CliRunner().invoke(cli, arguments)
    assert result.exit_code == 0, result.output
    assert written == {path: path.stat().st_mtime_ns for path in written}
    metrics = pd.read_csv(tmp_path / "metrics.csv", index_col="fold")
    folds = metrics.loc[["1", "2", "3"]]
    assert folds.test_records.sum() == 30 and "caveat" not in metrics
    assert sorted(", ".join(folds.held_out).split(", ")) == [f"simulated_{code}" for code in "abcde"]
    f1 = [json.loads((tmp_path / f"fold-{n}/scores.json").read_text())["metrics"]["f1"] for n in (1, 2, 3)]
    assert metrics.f1.tolist() == pytest.approx([*f1, np.mean(f1), np.std(f1, ddof=1)], abs=1e-3)
    losses = pd.read_csv(tmp_path / "loss.csv").query("epoch == 2").dev.tolist()
    assert losses[3] == pytest.approx(np.mean(losses[:3]))
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")

    for change in (["--folds", "4"], ["trainer.max_epochs=3"], ["data.source=simulated:32"]):
        refused = CliRunner().invoke(cli, [*arguments, *change])
        assert refused.exit_code == 2 and "other settings" in refused.output


def test_one_fold_runs_by_itself_and_a_start_that_saw_it_is_marked(tiny, tmp_path):
    start, output = train(tiny()), tmp_path / "cv"
    config = tiny(f"init={start}", "finetune=null", "output=null", f"task.labellers=['{start}/model.onnx']")
    summary = run_folds(config, output, 5, "station", [4])
    assert "not independent.** The starting model, tiny, was trained on some of these records." in summary
    assert "The labelling model, run, was trained on some of these records." in summary
    assert (output / "summary.md").read_text() == summary
    assert [path.name for path in output.glob("fold-*")] == ["fold-4"]
    assert {"p_f1", "s_f1", "p_mae_s", "s_f1_tight", "caveat"} < set(pd.read_csv(output / "metrics.csv"))
    assert pd.read_csv(output / "records.csv").groupby("station").fold.nunique().max() == 1

    train(tiny("trainer.max_epochs=3", "optimizer.lr=0.006"))
    with pytest.raises(UsageError, match=r"inputs have changed since \(init\)"):
        run_folds(config, output, 5, "station", [4])


def test_a_model_has_seen_what_its_start_saw_and_nothing_else(tiny, tmp_path):
    only = "data.select.collections=[simulated_{}]".format
    start = train(tiny("data.source=simulated:60", only("a"), f"output={tmp_path / 'start'}"))
    _, second = load_checkpoint(
        train(tiny("data.source=simulated:60", only("b"), f"init={start}", "finetune=null"))
    )
    a, b, c = (open_dataset("simulated:60", collections=[f"simulated_{code}"]) for code in "abc")
    assert overlap(second, a.assign(collection="renamed")) == "was trained on some of these records"
    assert overlap(second, b.split("test")) == "was trained on records of simulated_b"
    assert overlap(second, c) is None
    assert "does not say what it saw" in overlap(Description("peer", {}), c)
    assert "vietnam_north" in overlap(load_checkpoint("multitask")[1], c.assign(collection="vietnam_north"))


def test_a_fold_scored_in_parts_by_a_worker_has_the_scores_of_the_whole(run, monkeypatch):
    monkeypatch.setattr("larzeh.training.crossvalidation.scores.PART_RECORDS", 4)
    records = open_dataset("simulated:7")
    whole = score_picker(load_picker(run / "model.onnx"), records)
    parts = held_out_scores(run, records, workers=1)["metrics"]
    expected = {f"{phase.lower()}_{key}": value for phase, row in whole.items() for key, value in row.items()}
    assert pd.Series(parts, dtype=float).to_dict() == pytest.approx(expected, nan_ok=True)


def test_a_summary_that_no_cross_validation_wrote_is_not_replaced(tiny, tmp_path):
    (tmp_path / "summary.md").write_text("mine")
    with pytest.raises(UsageError, match=r"summary\.md: not written by crossvalidate"):
        run_folds(tiny("output=null"), tmp_path, 2, "event", ())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
