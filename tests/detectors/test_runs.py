import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from torch.utils.data import default_collate

from larzeh.cli import cli
from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.splits import fold_splits
from larzeh.export.checkpoint import load_checkpoint
from larzeh.models.lcnn import Lcnn
from larzeh.training.config import compose
from larzeh.training.detection import DetectionTask
from larzeh.training.run import train

SOURCE = "simulated:48"
SMALL = [
    "model=lcnn-sa",
    f"data.source={SOURCE}",
    "data.batch_size=8",
    "data.steps_per_epoch=4",
    "trainer.max_epochs=2",
    "trainer.accelerator=cpu",
    "trainer.enable_progress_bar=false",
    "keep=last",
]
LARZEH = [sys.executable, "-m", "larzeh"]


@pytest.mark.parametrize("name", ["lcnn", "lcnn-sa", "lcnn-cbam", "lcnn-se", "lcnn-ag"])
def test_the_recipe_builds_the_shipped_network(name):
    config, (_, shipped) = compose(["experiment=lcnn", f"model={name}"]), load_checkpoint(name)
    assert (config.name, config.model) == (shipped.name, shipped.model)
    assert config.task == shipped.provenance["task"]
    assert config.optimizer == shipped.provenance["optimizer"]
    assert config.trainer.max_epochs * config.data.steps_per_epoch == shipped.provenance["steps"]


def test_false_windows_weigh_more_in_choosing_the_threshold():
    # Up to 0.05, 100 hits and 8 false windows; above it, 90 hits and none.
    counts = np.array([[100, 108, 100, 0]] * 4 + [[90, 90, 100, 0]] * 20, float)
    (even, low), (weighed, high) = (DetectionTask(True, 1, weight).summarise(counts) for weight in (1, 3))
    assert low["event"] <= 0.05 < high["event"]
    assert (even["recall"], weighed["recall"], weighed["precision"]) == (1, 0.9, 1)


def test_mixed_precision_learns_in_bfloat16_and_exports(tmp_path, monkeypatch):
    kinds, logits = set(), Lcnn.logits
    monkeypatch.setattr(Lcnn, "logits", lambda *given: kinds.add((out := logits(*given)).dtype) or out)
    more = ["trainer.precision=bf16-mixed", "data.steps_per_epoch=25", f"output={tmp_path}"]
    history = pd.read_csv(train(compose([*SMALL, *more])) / "metrics.csv")
    assert torch.bfloat16 in kinds
    assert history["dev/loss"].iloc[-1] < 0.4
    assert (tmp_path / "model.onnx").exists()


def test_two_processes_report_the_metrics_that_one_finds(tmp_path):
    more = ["trainer=ddp", "task.dev_windows_per_record=3", "data.max_dev_records=3"]
    command = [*LARZEH, "crossvalidate", *SMALL, *more, "--folds", "2", "--output", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("| mean |") == 1
    assert done.stderr.count("fold 2 of 2") == 2, "each process says so"

    dataset, held_out = open_dataset(SOURCE), pd.read_csv(tmp_path / "records.csv").fold == 2
    dev = dataset.assign(split=fold_splits(dataset.metadata, held_out.to_numpy())).split("dev")
    dev = dev.select(dev.metadata.sample(3, random_state=0).index.sort_values())
    task, (model, _) = DetectionTask(True, 3, 3), load_checkpoint(tmp_path / "fold-2")
    # Nine windows do not divide between two processes.
    with torch.no_grad():
        loss, counts = task.validate(model, default_collate(list(task.validation_examples(dev, model))))
    last = pd.read_csv(tmp_path / "fold-2/metrics.csv").iloc[-1]
    for name, value in (task.summarise(counts.numpy())[0] | {"loss": float(loss)}).items():
        assert last[f"dev/{name}"] == pytest.approx(value, abs=1e-5, nan_ok=True)


def test_finished_folds_survive_a_kill_and_the_report_covers_all(tmp_path):
    arguments = ["crossvalidate", *SMALL, "--folds", "3", "--by", "collection", "--output", str(tmp_path)]
    with subprocess.Popen([*LARZEH, *arguments]) as process:
        while not (tmp_path / "fold-2").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert not (tmp_path / "summary.md").exists()
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "fold-1").iterdir()}

    result = CliRunner().invoke(cli, arguments)
    assert result.exit_code == 0, result.output
    assert written == {path: path.stat().st_mtime_ns for path in written}
    metrics = pd.read_csv(tmp_path / "metrics.csv", index_col="fold")
    folds = metrics.loc[["1", "2", "3"]]
    assert folds.test_records.sum() == 48
    assert sorted(", ".join(folds.held_out).split(", ")) == [f"simulated_{code}" for code in "abcde"]
    f1 = [json.loads((tmp_path / f"fold-{n}/scores.json").read_text())["metrics"]["f1"] for n in (1, 2, 3)]
    assert metrics.f1.tolist() == pytest.approx([*f1, np.mean(f1), np.std(f1, ddof=1)], abs=1e-3)
    losses = pd.read_csv(tmp_path / "loss.csv").query("epoch == 2").dev.tolist()
    assert losses[3] == pytest.approx(np.mean(losses[:3]))
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")

    for change in (["--folds", "4"], ["trainer.max_epochs=3"], ["data.source=simulated:50"]):
        refused = CliRunner().invoke(cli, [*arguments, *change])
        assert refused.exit_code == 2 and "other settings" in refused.output


def test_one_fold_of_a_picker_can_be_run_by_itself(tmp_path):
    more = ["model=stream", "data.batch_size=2", "trainer.max_epochs=1", "--by", "station", "--fold", "4"]
    result = CliRunner().invoke(cli, ["crossvalidate", *SMALL[1:], *more, "--output", str(tmp_path)])
    assert result.exit_code == 0, result.output
    assert [path.name for path in tmp_path.glob("fold-*")] == ["fold-4"]
    assert {"p_f1", "s_f1", "p_mae_s", "s_f1_tight"} < set(pd.read_csv(tmp_path / "metrics.csv"))
    assert pd.read_csv(tmp_path / "records.csv").groupby("station").fold.nunique().max() == 1
