import json

import numpy as np
import onnx
import pytest
import torch
from click.testing import CliRunner

from larzeh.cli import cli
from larzeh.errors import InputError, UsageError
from larzeh.export.checkpoint import load_checkpoint
from larzeh.export.writer import write_model
from larzeh.pickers.model_file import METADATA_KEY, WEIGHTS, ModelSpec, open_model

pytestmark = pytest.mark.slow


def export(*arguments):
    return CliRunner().invoke(cli, ["export", *map(str, arguments)])


def test_an_exported_model_describes_itself_and_gives_torchs_curves_at_any_batch_size(tmp_path):
    assert export("multitask", "--output", tmp_path / "m.onnx").exit_code == 0
    file, (net, description) = open_model(tmp_path / "m.onnx"), load_checkpoint("multitask")
    assert (file.spec.rate_hz, file.spec.components, file.spec.geometry["window_samples"]) == (
        100,
        "ZNE",
        6000,
    )
    assert file.spec.thresholds == description.thresholds
    for batch in (1, 5):
        waveforms = torch.randn(batch, 3, 6000, generator=torch.Generator().manual_seed(batch))
        waveforms[:, :, 2500:2900] *= 9
        (curves,) = file.session.run(None, {"waveforms": waveforms.numpy()})
        np.testing.assert_allclose(curves, net(waveforms).detach(), atol=1e-4)


def test_a_model_that_does_not_translate_is_not_written(tmp_path):
    class FrozenByTracing(torch.nn.Module):
        def forward(self, waveforms):
            return waveforms + 0.001 * len(waveforms)

    spec = ModelSpec("window", "m", {"P": 0.5, "S": 0.5}, {"window_samples": 10, "hop_samples": 5})
    with pytest.raises(InputError, match="differs from torch's"):
        write_model(FrozenByTracing(), spec, [torch.zeros(2, 3, 10)], tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def with_metadata(text):
    model = onnx.load(WEIGHTS / "stream.onnx")
    onnx.helper.set_model_props(model, {METADATA_KEY: text} if text else {})
    return model.SerializeToString()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"", "damaged, or not an ONNX model"),
        (lambda: (WEIGHTS / "stream.onnx").read_bytes()[:100_000], "damaged, or not an ONNX model"),
        (lambda: (WEIGHTS / "stream.ckpt").read_bytes(), "damaged, or not an ONNX model"),
        (lambda: with_metadata(None), "not a Larzeh model"),
        (lambda: with_metadata('{"format_version": 1'), "metadata is damaged"),
        (lambda: with_metadata(json.dumps({"format_version": 3})), "format 3 is newer"),
    ],
)
def test_a_bad_model_file_is_named_with_its_cause(content, cause, tmp_path):
    (tmp_path / "bad.onnx").write_bytes(content())
    with pytest.raises(UsageError, match=rf"bad\.onnx: .*{cause}"):
        open_model(tmp_path / "bad.onnx")


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        ({"state_dict": {}}, "not a Larzeh checkpoint"),
        ({"larzeh": {"format_version": 3}}, "format 3 is newer"),
        (
            {"larzeh": {"format_version": 1, "name": "m", "model": {"_target_": "os.getcwd"}}},
            "not a torch module",
        ),
        (np.random.default_rng(0), "damaged, or not a checkpoint"),
    ],
)
def test_a_bad_checkpoint_is_named_with_its_cause(stored, cause, tmp_path):
    torch.save(stored, tmp_path / "bad.ckpt")
    result = export(tmp_path / "bad.ckpt", "--output", tmp_path / "m.onnx")
    assert result.exit_code == 2
    assert "bad.ckpt" in result.output and cause in result.output


def test_export_never_overwrites_its_checkpoint(run):
    assert export(run, "--output", run / "model.ckpt").exit_code == 2
    assert load_checkpoint(run)[1].name == "stream"


def test_the_shipped_weights_stay_under_eleven_megabytes():
    assert sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 11e6
