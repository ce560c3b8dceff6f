import numpy as np
import pandas as pd
import pytest
import torch

from larzeh.export.checkpoint import load_checkpoint
from larzeh.models.lcnn import Lcnn
from larzeh.training.config import compose
from larzeh.training.detection import DetectionTask
from larzeh.training.run import train

pytestmark = pytest.mark.slow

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
