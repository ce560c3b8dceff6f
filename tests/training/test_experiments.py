"""What docs/guides/experiments.md promises, through its own files and commands."""

import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from click.testing import CliRunner
from joblib.externals.loky import get_reusable_executor

from larzeh.cli import cli
from larzeh.errors import UsageError
from larzeh.export.checkpoint import build_model, load_checkpoint
from larzeh.training.config import Call, compose
from larzeh.training.run import train
from tests.support.labelled_sets import write_as_stead

pytestmark = pytest.mark.slow

PAGE = (Path(__file__).parents[2] / "docs/guides/experiments.md").read_text(encoding="utf-8")
OWN, DETECTORS, FOLDS = (
    shlex.split(each) for each in re.findall(r"^\$ larzeh (.*)", PAGE.replace("\\\n", ""), re.M)
)
TOY = [
    "data.batch_size=4",
    "data.steps_per_epoch=2",
    "trainer.max_epochs=1",
    "trainer.enable_progress_bar=false",
]


def block(language):
    return re.search(rf"^```{language}\n(.*?)^```", PAGE, re.M | re.S)[1]


@pytest.fixture(autouse=True)
def _in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("parts.py").write_text(block("py"))
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/own.yaml").write_text(block("yaml"))


@pytest.fixture(scope="module")
def stead(tmp_path_factory):
    return write_as_stead(tmp_path_factory.mktemp("STEAD"), 48)


def test_own_parts_are_swept_by_a_launcher_in_other_processes():
    try:
        result = CliRunner().invoke(cli, [*OWN, *TOY, "data.source=simulated:20", "data.workers=1"])
    finally:
        get_reusable_executor().shutdown(kill_workers=True)
    assert result.exit_code == 0, result.output
    table = pd.read_csv("sweep/sweep.csv")
    assert table.iloc[:, :2].to_numpy().tolist() == [[1, 0], [1, 0.5], [2, 0], [2, 0.5]]
    assert result.stdout.split() == [f"{folder}/model.onnx" for folder in table["folder"]]
    losses = {pd.read_csv(f"{folder}/metrics.csv")["train/loss"][0] for folder in table["folder"]}
    assert len(losses) == 4, "both the loss and the augmentation count"
    last = torch.load(f"{table['folder'][0]}/last.ckpt", weights_only=True)
    assert last["optimizer_states"][0]["param_groups"][0]["momentum"] == 0.9
    assert last["lr_schedulers"][0]["T_max"] == 2
    assert type(load_checkpoint(table["folder"][0])[0].attention).__name__ == "Gate"


def test_the_same_parts_and_other_labels_train_the_multitask_picker():
    parts = ["model=multitask", "+task.labels.shape=triangle", "data.source=simulated:12", "output=run"]
    config = compose(["experiment=own", *parts, *TOY], "mine")
    model, _ = load_checkpoint(train(config))
    assert type(model.attention).__name__ == "Gate" and Path("run/model.onnx").exists()


class Weighed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))

    def forward(self, logits, labels):
        return (logits.sigmoid() - labels) ** 2 * self.weight.exp()


def test_a_losss_own_weights_train_and_stay_out_of_the_model(tiny):
    folder = train(tiny(f"+task.loss._target_={__name__}.Weighed"))
    assert torch.load(folder / "last.ckpt", weights_only=True)["state_dict"]["criterion.loss.weight"] < 0
    assert load_checkpoint(folder / "last.ckpt")[1].name == "tiny"


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("+task.loss._target_=torch.nn.MSELoss", "what nobody picked"),
        ("+task.labels.shape=round", "gaussian, triangle, box"),
        ("data.transforms={_target_: builtins.slice, _partial_: true}", "must return the batch"),
        ("+optimizer._target_=torch.optim.LBFGS", "^optimizer: .*weight_decay"),
        (
            "optimizer.schedule={_target_: torch.optim.lr_scheduler.StepLR}",
            "^optimizer.schedule: .*step_size",
        ),
    ],
)
def test_a_part_that_does_not_fit_is_named(override, cause, tiny):
    with pytest.raises(UsageError, match=cause):
        train(tiny(override))


def test_a_checkpoint_cannot_name_a_function_at_any_depth():
    with pytest.raises(TypeError, match=r"os\.getcwd is not a torch module"):
        build_model({"_target_": "torch.nn.Sequential", "_args_": [{"_target_": "os.getcwd"}]})


def test_a_single_run_obeys_hydras_folder():
    words = ["train", "model=lcnn", "data.source=simulated:20", *TOY, "hydra.run.dir=there"]
    assert CliRunner().invoke(cli, [*words, "hydra.output_subdir=.hydra"]).exit_code == 0
    assert yaml.safe_load(Path("there/.hydra/config.yaml").read_text())["name"] == "lcnn"
    assert Path("there/model.onnx").exists()


def test_the_detectors_are_compared_on_stead_and_a_failed_run_ends_nothing(stead):
    runs = {(run.model.attention, run.model.wavelet) for run in Call(DETECTORS[1:3]).runs()}
    assert len(runs) == 20 and ("cbam", "sym7") in runs
    fewer = ["model=lcnn-se", "model.wavelet=none,db4", "data.select.test_share=0.2", f"data.source={stead}"]
    result = CliRunner().invoke(cli, [*DETECTORS, *fewer, *TOY])
    assert result.exit_code == 1 and "1 of the sweep's runs failed" in result.stderr
    failed, done = (row for _, row in pd.read_csv("detectors/sweep.csv").iterrows())
    assert "not a discrete wavelet" in failed["error"] and done["model.wavelet"] == "db4"
    assert done[["test_precision", "test_recall", "test_f1", "test_accuracy"]].between(0, 1).all()
    assert "dev/accuracy" in pd.read_csv("detectors/model.wavelet=db4/metrics.csv")
    assert Path("detectors/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_the_picker_is_cross_validated_on_stead_beside_a_peer_and_ar(stead):
    words = [word.replace("seisbench:EQTransformer:original", "stream") for word in FOLDS]
    small = ["model.widths=[8,8,8]", "model.transformers=0", "--fold=2"]
    result = CliRunner().invoke(cli, [*words, f"data.source={stead}", *TOY, *small])
    assert result.exit_code == 0, result.output
    table = pd.read_csv("folds/comparison.csv", index_col="model")
    assert table.index.tolist() == ["multitask (trained)", "stream", "ar"]
    assert (table.loc["stream", ["p_f1", "s_f1", "detection_f1"]] > 0.8).all() and table.p_f1["ar"] > 0.5
    own = json.loads(Path("folds/fold-2/scores.json").read_text())["metrics"]
    assert table.detection_f1.iloc[0] == pytest.approx(own["detection_f1"], abs=1e-6)
