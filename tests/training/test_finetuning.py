import json

import numpy as np
import obspy
import pytest
import seisbench.models as sbm
import torch

import larzeh
from larzeh.datasets.simulated import simulated_dataset
from larzeh.errors import UsageError
from larzeh.export.checkpoint import Description, load_checkpoint
from larzeh.pickers.model_file import WEIGHTS, open_model
from larzeh.training.config import compose
from larzeh.training.finetuning.comparison import compare
from larzeh.training.finetuning.result import judge
from larzeh.training.finetuning.start import HeldTask, freeze, held_thresholds, load_start
from larzeh.training.run import train

pytestmark = pytest.mark.slow

BRIEF = ["data.batch_size=4", "trainer.max_epochs=1", "trainer.enable_progress_bar=false"]


def tune(folder, *overrides, dataset=None):
    train(compose([*BRIEF, *overrides, f"output={folder}"]), dataset)
    return json.loads((folder / "finetune.json").read_text())


def have_equal_weights(first, second):
    pairs = zip(*(load_checkpoint(each)[0].state_dict().values() for each in (first, second)), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def test_training_that_does_harm_leaves_the_shipped_model_under_a_new_name(tmp_path):
    harmful = ["data.source=simulated:40", "trainer.max_steps=4", "optimizer.lr=0.5"]
    report = tune(tmp_path, "experiment=finetune", *harmful)
    assert report["kept"] == "start" and report["test"]["f1"]["mean"]["gain"]["value"] < -0.1
    assert have_equal_weights(tmp_path, "stream") and not have_equal_weights(
        tmp_path / "tuned.ckpt", "stream"
    )
    assert "has the weights of stream, unchanged" in (tmp_path / "finetune.md").read_text()
    ours, shipped = (larzeh.pick(obspy.read(), model=each) for each in (tmp_path / "model.onnx", "stream"))
    assert [each.time_ns for each in ours] == [each.time_ns for each in shipped] != []
    assert [each.probability for each in ours] == pytest.approx([p.probability for p in shipped], abs=0.02)
    assert ours[0].model == "stream-simulated"
    assert (tmp_path / "model.onnx").stat().st_size < 1.1 * (WEIGHTS / "stream.onnx").stat().st_size


def test_a_network_whose_labels_run_late_is_learnt_at_the_starts_thresholds(tmp_path):
    dataset = simulated_dataset(120)
    late = dataset.assign(p_sample=dataset.metadata["p_sample"] + 70)
    settings = ["data.steps_per_epoch=60", "optimizer.lr=0.004", "finetune.teacher_events=1", "name=late"]
    report = tune(tmp_path, "init=stream", *settings, dataset=late)
    gain = report["test"]["f1"]["P"]["gain"]
    assert report["kept"] == "tuned" and 0 < gain["low"] <= gain["value"] <= gain["high"]
    spec = open_model(tmp_path / "model.onnx").spec
    assert (spec.name, spec.thresholds) == ("late", open_model("stream").spec.thresholds)


def test_two_events_get_a_dev_split_and_are_called_too_little(tmp_path):
    dataset = simulated_dataset(6).assign(split="train")
    report = tune(tmp_path, "init=stream", "trainer.max_steps=2", dataset=dataset)
    assert (report["kept"], report["dev"]["events"]) == ("start", 1)
    assert "too little to tell" in (tmp_path / "finetune.md").read_text()


def counts(hits):
    """Events of four labels and four picks each."""
    return {"P": np.array([[each, 4, 4] for each in hits], float)}


@pytest.mark.parametrize(
    ("before", "after", "is_better", "reason"),
    [
        ([0] * 4, [4] * 4, False, "too little"),
        ([2] * 8, [3] * 8, True, "are better"),
        ([2] * 8, [2] * 8, False, "no better"),
        ([2] * 8, [4, 1, 3, 2, 2, 1, 3, 2], False, "is chance"),
        ([2] * 40, [1] * 40, False, "no better"),
    ],
)
def test_the_start_is_kept_unless_dev_shows_a_gain(before, after, is_better, reason):
    verdict = judge(compare(counts(before), counts(after)))
    assert verdict[0] == is_better and reason in verdict[1]


def test_intervals_draw_whole_events_and_the_same_for_both_models():
    before, after, gain = compare(counts([0, 3] * 50), counts([1, 4] * 50)).f1["P"]
    assert (before.value, after.value) == (0.375, 0.625)
    # One event's F1 has a spread of 0.375, so the mean of 100 has 0.0375.
    assert before.high - before.low == pytest.approx(2 * 1.96 * 0.0375, rel=0.15)
    assert gain == pytest.approx((0.25, 0.25, 0.25))


def test_a_threshold_is_held_until_dev_has_enough_labels_and_noise():
    start, dev = Description("start", {}, thresholds={"P": 0.25, "S": 0.3}), simulated_dataset(200)
    assert held_thresholds(start, dev) == {}
    assert held_thresholds(start, dev.assign(s_sample=np.nan)) == {"S": 0.3}
    for small in (dev.select(range(40)), dev.select(~dev.metadata["is_noise"]), dev.assign(event="one")):
        assert held_thresholds(start, small) == start.thresholds


def test_frozen_weights_and_running_statistics_stay():
    model = load_checkpoint("stream")[0].train()
    before = {name: value.clone() for name, value in model.state_dict().items()}
    freeze(model, ["stem*", "early.*"])
    model.logits(torch.randn(2, 3, 1000)).sum().backward()
    torch.optim.SGD(model.parameters(), 1).step()
    moved = [name for name, value in model.state_dict().items() if not torch.equal(value, before[name])]
    assert {name.partition(".")[0] for name in moved} == {"late", "early_head", "late_head"}
    assert not any("running" in name for name in moved)
    with pytest.raises(UsageError, match=r"no weight is named like stme\*; try .*stem\*"):
        freeze(model, ["stme*"])


def test_the_start_as_the_only_teacher_pulls_a_model_back_to_itself():
    class Labelled:
        training_examples = validation_examples = validate = None

        def loss(self, model, batch):
            return model.logits(batch).mean()

    model, waveforms = load_checkpoint("stream")[0], torch.randn(2, 3, 1000)
    task = HeldTask(Labelled(), model, 1, {})
    for shift in (0, 1):
        model.zero_grad()
        model.late_head.bias.data += shift
        task.loss(model, waveforms).backward()
        assert (model.late_head.bias.grad.min() > 1e-12) == bool(shift)


def test_a_seisbench_picker_is_tuned_and_saved_for_seisbench(tmp_path):
    torch.manual_seed(0)
    start = sbm.PhaseNet(phases="PSN", component_order="ENZ", norm="peak")
    start.default_args = {"P_threshold": 0.41, "S_threshold": 0.37}
    start.save(tmp_path / "peer")
    name, run = f"seisbench:PhaseNet:{tmp_path / 'peer'}", tmp_path / "run"
    settings = ["data.source=simulated:12", "trainer.max_steps=2", "finetune.keep_start=false"]
    tune(run, f"init={name}", *settings)
    saved = sbm.PhaseNet.load(run / "seisbench").eval()
    assert (saved.component_order, saved.norm, saved.default_args) == ("ENZ", "peak", start.default_args)
    assert not torch.equal(saved.out.weight, start.out.weight)
    waveforms = torch.randn(1, 3, 3001)
    again, _ = load_start(f"seisbench:PhaseNet:{run / 'seisbench'}")
    torch.testing.assert_close(again(waveforms), load_checkpoint(run)[0](waveforms))
    assert open_model(run / "model.onnx").spec.name == "PhaseNet:peer-simulated"
