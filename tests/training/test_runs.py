import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch

from larzeh.datasets.simulated import simulated_dataset
from larzeh.errors import UsageError
from larzeh.evaluation.records import score_picker
from larzeh.export.checkpoint import load_checkpoint
from larzeh.pickers.model_file import open_model
from larzeh.pickers.registry import load_picker
from larzeh.training.config import CONFIGS, compose, sweep
from larzeh.training.folder import plain_settings
from larzeh.training.run import train
from larzeh.training.teacher import Teacher

SCRIPT = Path(__file__).parents[2] / "train.py"


def weights(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)["state_dict"]


def test_a_run_leaves_a_model_logs_and_loss_curves(run):
    metrics = pd.read_csv(run / "metrics.csv")
    assert metrics["epoch"].tolist() == [1, 2, 3, 4, 5, 6]
    assert metrics["dev/loss"].iloc[-1] < metrics["dev/loss"].iloc[0]
    assert (run / "loss.png").read_bytes().startswith(b"\x89PNG")
    assert list((run / "tensorboard").glob("events.*"))
    assert torch.load(run / "last.ckpt", weights_only=True)["global_step"] == 30
    assert open_model(run / "model.onnx").spec.provenance["data"]["source"] == "simulated"


def test_a_run_killed_and_started_again_ends_with_the_weights_of_an_unbroken_one(run, small, tmp_path):
    overrides = [*small, "trainer.max_epochs=6", f"output={tmp_path}"]
    with subprocess.Popen([sys.executable, SCRIPT, *overrides]) as process:
        while not (tmp_path / "last.ckpt").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] < 30
    train(compose(overrides))
    torch.testing.assert_close(weights(tmp_path), weights(run), atol=0, rtol=0)
    assert pd.read_csv(tmp_path / "metrics.csv")["epoch"].tolist() == [1, 2, 3, 4, 5, 6]


def test_the_streaming_picker_learns_simulated_earthquakes(tmp_path):
    overrides = ["data.batch_size=8", "data.steps_per_epoch=200", "trainer.max_epochs=1", "model.channels=24"]
    folder = train(compose([*overrides, f"output={tmp_path}"]))
    scores = score_picker(load_picker(folder / "model.onnx"), simulated_dataset(60, seed=1))
    assert scores["P"]["f1"] > 0.8 and scores["S"]["f1"] > 0.6


@pytest.mark.parametrize("name", ["stream", "multitask"])
def test_fine_tuning_starts_from_a_shipped_model(name, tmp_path):
    overrides = ["data.source=simulated:60", "data.batch_size=4", "data.steps_per_epoch=2"]
    train(
        compose(
            [*overrides, "experiment=finetune", f"model={name}", "trainer.max_epochs=1", f"output={tmp_path}"]
        )
    )
    shipped, tuned = (dict(load_checkpoint(each)[0].named_parameters()) for each in (name, tmp_path))
    assert 0 < max(float((shipped[key] - tuned[key]).detach().abs().max()) for key in shipped) < 0.02
    assert open_model(tmp_path / "model.onnx").spec.provenance["init"]["name"] == name


def test_a_folder_with_another_runs_checkpoint_is_not_overwritten(run, small):
    with pytest.raises(UsageError, match=r"other settings \(seed\)"):
        train(compose([*small, "seed=5", f"output={run}"]))


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("optimiser.lr=0.1", "optimiser"),
        ("data.batch_size=0", "data.batch_size must be"),
        ("optimizer.lr=fast", "optimizer.lr must be"),
        ("model=nothing", "model/nothing"),
        ("data.source=/no/such (1), folder", r"such \(1\), folder: no such data set"),
        ("init=multitask", "another kind of model"),
    ],
)
def test_a_wrong_setting_is_named(override, cause, small, tmp_path):
    with pytest.raises(UsageError, match=cause):
        train(compose([*small, override, f"output={tmp_path}"]))


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONFIGS / "experiment").glob("*.yaml")))
def test_every_recipe_composes(name):
    assert plain_settings(compose([f"experiment={name}", "data.source=simulated", "data.noise=null"]))["name"]


def test_the_stead_recipe_is_the_published_one():
    config = compose(["experiment=stead"])
    optimizer = config.optimizer
    assert (config.name, config.data.batch_size, config.trainer.max_epochs) == ("multitask", 8, 200)
    assert (optimizer.name, optimizer.lr, optimizer.schedule) == ("adam", 1e-4, "plateau")


@pytest.mark.parametrize("name", ["stream", "multitask"])
def test_a_shipped_model_was_trained_by_its_recipe(name):
    recipe = plain_settings(compose([f"experiment={name}", "data.source=corpus", "data.noise=train"]))
    _, description = load_checkpoint(name)
    assert description.model == recipe["model"]
    for key in ("seed", "data", "task", "optimizer"):
        assert description.provenance[key] == recipe[key]
    assert (
        description.provenance["steps"] == recipe["data"]["steps_per_epoch"] * recipe["trainer"]["max_epochs"]
    )


def test_a_multirun_takes_every_combination():
    assert sweep(["seed=0,1", "model=stream"]) == [["seed=0", "model=stream"], ["seed=1", "model=stream"]]


def test_a_teacher_shares_labelled_samples_and_speaks_alone_on_masked_ones():
    waveforms = torch.from_numpy(simulated_dataset(1).waveform(0)[None, :, :3600])
    labels, mask = torch.zeros(1, 3, 3600), torch.ones(1, 3, 3600)
    mask[:, 1] = 0
    alone, _ = Teacher("multitask", 1).blended(waveforms, labels, mask)
    blend, weights = Teacher("multitask", 0.25).blended(waveforms, labels, mask)
    assert int(alone[0, 1].argmax()) == pytest.approx(simulated_dataset(1).metadata["p_sample"][0], abs=20)
    torch.testing.assert_close(blend, alone * torch.tensor([0.25, 1, 0.25]).view(3, 1))
    assert weights[0, :, 0].tolist() == [1, 0.25, 1]
