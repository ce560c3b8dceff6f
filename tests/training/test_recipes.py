import pytest
import torch

from larzeh.datasets.simulated import simulated_dataset
from larzeh.export.checkpoint import load_checkpoint
from larzeh.pickers.registry import load_picker
from larzeh.training.config import compose, plain_settings
from larzeh.training.folder import without_nulls
from larzeh.training.provenance import without_folders
from larzeh.training.run import train
from larzeh.training.teacher import Teacher
from tests.support.scores import score_picker

pytestmark = pytest.mark.slow


def test_the_streaming_picker_learns_simulated_earthquakes(tmp_path):
    overrides = ["data.batch_size=8", "data.steps_per_epoch=200", "trainer.max_epochs=1", "model.channels=24"]
    folder = train(compose([*overrides, f"output={tmp_path}"]))
    scores = score_picker(load_picker(folder / "model.onnx"), simulated_dataset(60, seed=1))
    assert scores["P"]["f1"] > 0.8 and scores["S"]["f1"] > 0.6


@pytest.mark.parametrize("name", ["stream", "multitask", "second-look"])
def test_a_shipped_model_was_trained_by_its_recipe(name, monkeypatch):
    monkeypatch.setenv("LARZEH_DATA", "data")
    recipe = plain_settings(compose([f"experiment={name}", "data.source=corpus", "data.noise=train"]))
    _, description = load_checkpoint(name)
    assert description.model == recipe["model"]
    assert description.provenance["task"] == without_folders(recipe["task"])
    assert description.provenance["task"]["sequences"] == ["ridgecrest_training"]
    for key in ("seed", "optimizer"):
        assert description.provenance[key] == recipe[key]
    del recipe["data"]["memory_gb"]
    assert without_nulls(description.provenance["data"] | {"workers": None}) == without_nulls(recipe["data"])
    assert (
        description.provenance["steps"] == recipe["data"]["steps_per_epoch"] * recipe["trainer"]["max_epochs"]
    )


def test_a_teacher_shares_labelled_samples_and_speaks_alone_on_masked_ones():
    waveforms = torch.from_numpy(simulated_dataset(1).waveform(0)[None, :, :3600])
    labels, mask = torch.zeros(1, 3, 3600), torch.ones(1, 3, 3600)
    mask[:, 1] = 0
    alone, _ = Teacher("multitask", 1).blended(waveforms, labels, mask)
    blend, weights = Teacher("multitask", 0.25).blended(waveforms, labels, mask)
    assert int(alone[0, 1].argmax()) == pytest.approx(simulated_dataset(1).metadata["p_sample"][0], abs=20)
    torch.testing.assert_close(blend, alone * torch.tensor([0.25, 1, 0.25]).view(3, 1))
    assert weights[0, :, 0].tolist() == [1, 0.25, 1]
