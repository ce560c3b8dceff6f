import multiprocessing
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import yaml
from click.testing import CliRunner

from larzeh.cli import cli
from larzeh.errors import InputError, UsageError
from larzeh.export.checkpoint import load_checkpoint, save_checkpoint
from larzeh.pickers.model_file import open_model
from larzeh.training.config import compose
from larzeh.training.folder import without_nulls
from larzeh.training.module import Examples, Learner
from larzeh.training.picking import PickingTask
from larzeh.training.run import train
from tests.support.labelled_sets import write_set
from tests.support.networks import Tiny

pytestmark = pytest.mark.slow


def weights(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)["state_dict"]


def history(folder):
    return pd.read_csv(folder / "metrics.csv")


def test_a_run_leaves_a_model_logs_and_loss_curves(run):
    metrics = history(run)
    assert metrics["epoch"].tolist() == [1, 2, 3]
    assert metrics["dev/loss"].iloc[-1] < metrics["dev/loss"].iloc[0]
    assert (run / "loss.png").read_bytes().startswith(b"\x89PNG")
    assert list((run / "tensorboard").glob("events.*"))
    assert torch.load(run / "last.ckpt", weights_only=True)["global_step"] == 15
    assert open_model(run / "model.onnx").spec.provenance["data"]["source"] == "simulated"


def crash_at(step, monkeypatch):
    usual = Learner.training_step

    def crashing(learner, *given):
        if learner.global_step == step:
            raise MemoryError
        return usual(learner, *given)

    monkeypatch.setattr(Learner, "training_step", crashing)


def test_a_run_that_died_ends_with_the_weights_of_an_unbroken_one(run, small, tmp_path, monkeypatch):
    config = compose([*small, "trainer.max_epochs=3", f"output={tmp_path}"])
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        crash_at(7, patch)
        train(config)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 5
    train(config)
    torch.testing.assert_close(weights(tmp_path), weights(run), atol=0, rtol=0)
    assert history(tmp_path)["epoch"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(("accumulated", "saved"), [(1, 8), (2, 4)])
def test_a_run_that_died_within_an_epoch_goes_on_from_there(tiny, tmp_path, monkeypatch, accumulated, saved):
    """The network has dropout. The resumed run starts within a block of windows, and reaches the next."""
    plain = ["data.steps_per_epoch=6", "data.batch_size=30", "keep=last", "task.augmentation=null"]
    plain += [f"+trainer.accumulate_grad_batches={accumulated}"]
    unbroken = train(tiny(*plain, f"output={tmp_path / 'unbroken'}"))
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        crash_at(saved + 1, patch)
        train(tiny(*plain, "checkpoint_steps=4"))
    assert torch.load(tmp_path / "run/last.ckpt", weights_only=True)["global_step"] == saved
    resumed = train(tiny(*plain, "checkpoint_steps=5", "data.memory_gb=0"))
    torch.testing.assert_close(weights(resumed), weights(unbroken), atol=0, rtol=0)
    pd.testing.assert_frame_equal(*(history(each).drop(columns="cpu_s") for each in (resumed, unbroken)))


@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "64"])
def test_a_precision_that_would_cast_the_front_end_is_refused(tiny, precision):
    with pytest.raises(UsageError, match=f"^trainer.precision={precision} is not supported.*bf16-mixed"):
        train(tiny(f"trainer.precision={precision}"))


def test_steps_alone_are_compiled_and_in_half_precision(tiny, monkeypatch):
    """The network has an LSTM, which torch cannot cast on every processor."""
    seen, usual = set(), Tiny.logits

    def compiled(function, **_):
        return lambda waveforms: seen.add("compiled") or function(waveforms)

    def watching(model, waveforms):
        seen.add((model.training, (logits := usual(model, waveforms)).dtype))
        return logits

    monkeypatch.setattr(torch, "compile", compiled)
    monkeypatch.setattr(Tiny, "logits", watching)
    assert (
        train(tiny("trainer.precision=bf16-mixed", "compile=true", kind="Recurrent")) / "model.onnx"
    ).exists()
    assert seen == {"compiled", (True, torch.bfloat16), (False, torch.float32)}


def test_training_from_hdf5_needs_no_obspy(tmp_path):
    program = "import sys; sys.modules['obspy'] = None; from larzeh.cli import main; main(sys.argv[1:])"
    overrides = [
        write_set(tmp_path / "set", 3),
        "model.channels=8",
        "data.batch_size=2",
        "trainer.max_steps=1",
    ]
    overrides += ["task.labellers=[stream]", f"output={tmp_path / 'run'}"]
    done = subprocess.run(
        [sys.executable, "-c", program, "train", *overrides], capture_output=True, text=True
    )
    assert done.returncode == 0 and (tmp_path / "run/model.onnx").exists(), done.stderr


def test_workers_change_nothing_and_last_through_the_epochs(tiny, tmp_path, monkeypatch):
    expected, processes, usual = weights(train(tiny())), set(), Learner.training_step
    before = set(multiprocessing.active_children())

    def watching(learner, *given):
        processes.update(each.pid for each in set(multiprocessing.active_children()) - before)
        return usual(learner, *given)

    monkeypatch.setattr(Learner, "training_step", watching)
    folder = train(tiny("data.workers=1", f"output={tmp_path / 'other'}"))
    torch.testing.assert_close(weights(folder), expected, atol=0, rtol=0)
    assert len(processes) == 1 and set(multiprocessing.active_children()) <= before


def test_a_run_by_steps_exports_its_last_step_and_can_be_made_longer_but_not_shorter(tiny):
    steps = ["keep=last", "trainer.max_epochs=9", "optimizer.schedule=constant"]
    for limit, logged in ((2, [2]), (7, [2, 5, 7]), (7, [2, 5, 7])):
        folder = train(tiny(*steps, f"trainer.max_steps={limit}"))
        assert open_model(folder / "model.onnx").spec.provenance["steps"] == limit
        assert history(folder)["step"].tolist() == logged
        assert history(folder)["dev/loss"].nunique() == len(logged)
    with pytest.raises(UsageError, match="a longer run, of 7 steps"):
        train(tiny(*steps, "trainer.max_steps=6"))


def test_an_epoch_that_was_not_validated_logs_no_dev_loss_and_the_last_always_is(tiny):
    every_other = ["trainer.max_epochs=5", "+trainer.check_val_every_n_epoch=2", "optimizer.schedule=plateau"]
    assert history(train(tiny(*every_other)))["dev/loss"].notna().tolist() == [False, True, False, True, True]


def test_validation_within_an_epoch_is_logged_and_its_best_weights_are_kept(tiny, monkeypatch):
    losses, usual = iter([3.0, 1.0, 2.0, 4.0]), PickingTask.validate
    monkeypatch.setattr(PickingTask, "validate", lambda *given: (next(losses), usual(*given)[1]))
    within = ["data.steps_per_epoch=5", "+trainer.val_check_interval=3", "data.max_dev_records=2"]
    folder = train(tiny(*within))
    # Steps 3 and 8 are validated, and then the last.
    assert history(folder)["dev/loss"].tolist() == [3, 2]
    assert load_checkpoint(folder)[1].provenance["steps"] == 8


def test_loggers_get_the_settings_and_a_schedule_that_ends_with_the_limited_run(tiny, tmp_path):
    logger = f"+trainer.logger={{_target_: pytorch_lightning.loggers.CSVLogger, save_dir: '{tmp_path}'}}"
    limited = ["data.steps_per_epoch=50", "+trainer.limit_train_batches=2", "+trainer.log_every_n_steps=1"]
    train(tiny(logger, *limited, "optimizer.lr=0.4"))
    logs = tmp_path / "lightning_logs/version_0"
    assert yaml.safe_load((logs / "hparams.yaml").read_text())["optimizer"]["lr"] == 0.4
    by_step = history(logs).dropna(subset="train/loss_step")
    assert by_step["train/lr"].tolist() == pytest.approx([0.3, 0.2, 0.1, 0])


def test_an_epoch_on_several_devices_is_one_pass():
    examples = Examples(None, None, records=1000, batch_size=10, steps_per_epoch=0)
    assert [examples.steps(processes) for processes in (1, 4)] == [100, 25]


class Float64Watch(pl.Callback):
    """Fails the run where an Apple GPU would: on a float64 weight, batch or move to the device."""

    def on_train_batch_start(self, trainer, learner, batch, index):
        assert torch.float64 not in {each.dtype for each in (*learner.state_dict().values(), *batch.values())}

    on_validation_batch_start = on_train_batch_start


def test_nothing_moves_float64_to_the_device(tiny, monkeypatch):
    moved, usual = set(), torch.Tensor.to
    monkeypatch.setattr(torch.Tensor, "to", lambda *a, **k: moved.add((out := usual(*a, **k)).dtype) or out)
    train(tiny(f"+trainer.callbacks={{_target_: {__name__}.Float64Watch}}"))
    assert torch.float32 in moved and torch.float64 not in moved


def test_callbacks_and_loggers_come_from_the_config(tiny, tmp_path):
    stop = (
        "{_target_: pytorch_lightning.callbacks.EarlyStopping, monitor: dev/loss, patience: 1, min_delta: 9}"
    )
    folder = train(
        tiny(
            f"+trainer.callbacks=[{stop}, {{_target_: pytorch_lightning.callbacks.ModelCheckpoint}}]",
            "+trainer.logger._target_=pytorch_lightning.loggers.CSVLogger",
            f"+trainer.logger.save_dir={tmp_path / 'csv'}",
            "trainer.max_epochs=9",
        )
    )
    assert len(history(folder)) == 2
    assert "dev/loss" in pd.read_csv(next((tmp_path / "csv").rglob("metrics.csv")))
    assert list((folder / "tensorboard").glob("events.*"))
    assert load_checkpoint(next(folder.rglob("epoch=*.ckpt")))[1].name == "tiny"


def test_other_labels_or_waveforms_under_the_same_path_are_another_run(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = write_set(tmp_path / "set", 3)
    first = train(tiny(source, "output=null"))
    assert train(tiny(source, "output=null")) == first
    for change in ({"shift": 1}, {"gain": -1}):
        write_set(tmp_path / "other", 3, **change)
        for file in (tmp_path / "other").iterdir():
            file.replace(tmp_path / "set" / file.name)
        with pytest.raises(UsageError, match=r"inputs have changed since \(data.source\)"):
            train(tiny(source, f"output={first}"))
    assert train(tiny(source, "output=null")) != first


def test_other_starting_weights_under_the_same_path_are_another_run(tiny, tmp_path):
    start = train(tiny(f"output={tmp_path / 'start'}")) / "model.ckpt"
    config = tiny(f"init={start}", "finetune=null")
    train(config)
    model, description = load_checkpoint(start)
    model.bias.data += 1
    save_checkpoint(model, description, start)
    with pytest.raises(UsageError, match=r"inputs have changed since \(init\)"):
        train(config)


def test_a_folder_with_another_runs_weights_is_not_overwritten(run, small, tmp_path):
    with pytest.raises(UsageError, match=r"other settings \(seed\)"):
        train(compose([*small, "seed=5", f"output={run}"]))
    shutil.copy(run / "model.ckpt", tmp_path)
    with pytest.raises(UsageError, match="holds weights but no readable"):
        train(compose([*small, f"output={tmp_path}"]))


@pytest.mark.parametrize("name", ["config.yaml", "metrics.csv", "inputs.json", "model.onnx"])
def test_a_file_that_no_run_wrote_is_not_replaced(tiny, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(UsageError, match=r"not written by train|holds weights but no readable"):
        train(tiny("data.source=simulated:8", f"output={tmp_path}"))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_run_that_the_first_release_began_goes_on(tiny):
    folder = train(tiny())
    settings = without_nulls(yaml.safe_load((folder / "config.yaml").read_text()) | {"finetune": None})
    settings["data"]["workers"], settings["init"] = 0, None
    (folder / "config.yaml").write_text(yaml.safe_dump(settings))
    (folder / "inputs.json").unlink()
    stored = torch.load(folder / "last.ckpt", weights_only=True)
    del stored["examples_drawn"]
    torch.save(stored, folder / "last.ckpt")
    train(tiny("trainer.max_epochs=3"))
    assert torch.load(folder / "last.ckpt", weights_only=True)["examples_drawn"] == 3 * 3 * 2


def test_one_event_is_too_few(tiny, tmp_path):
    with pytest.raises(InputError, match="needs two events"):
        train(tiny(write_set(tmp_path / "set", 1)))


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("TimeFirst", r"logits gives \(2, 1000, 3\), but must give \(2, 3, 1000\)"),
        ("HalfRate", r"logits gives \(2, 3, 500\)"),
        ("NoSigmoid", "forward must give probabilities"),
        ("OneChannel", r"logits fails on waveforms of shape \(2, 3, 1000\): .*channels"),
        ("NoLogits", "has no logits and no spec"),
        ("Missing", "PYTHONPATH"),
    ],
)
def test_a_faulty_architecture_is_refused_in_one_line_before_training(kind, cause, tiny, tmp_path):
    with pytest.raises(UsageError, match=cause) as refusal:
        train(tiny(kind=kind))
    assert "\n" not in str(refusal.value) and not (tmp_path / "run").exists()


def test_a_network_that_cannot_be_exported_is_announced_trained_and_benchmarked(
    tiny, tmp_path, caplog, capfd
):
    folder = train(tiny(kind="Spectral"))
    assert "Spectral cannot be exported" in caplog.text and "fft_rfft" in caplog.text
    assert not capfd.readouterr().out and not (folder / "model.onnx").exists()
    words = ["benchmark", "simulated:12", "-m", str(folder / "model.ckpt"), "-o", str(tmp_path / "bench")]
    result = CliRunner().invoke(cli, words)
    assert result.exit_code == 0, result.output
    assert set(pd.read_csv(tmp_path / "bench/metrics.csv")["runtime"]) == {"torch on cpu"}
