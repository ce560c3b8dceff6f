"""What a GPU runs: its graph, its batches and its one session. All but the last test run it on the CPU."""

import socket
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from click.testing import CliRunner

from benchmarks.gpu.picking import agreeing_share
from larzeh.cli import cli
from larzeh.datasets.simulated import simulated_dataset
from larzeh.errors import UsageError
from larzeh.evaluation.noise import confirmed_picks
from larzeh.evaluation.records import pick_records
from larzeh.pickers.detector import load_detector
from larzeh.pickers.devices import CPU_AS_GPU, CUDA_PROVIDER, Device
from larzeh.pickers.gpu_graph import for_gpu
from larzeh.pickers.model_file import ModelFile, model_path, open_model
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker
from larzeh.pickers.serving import CAN_SERVE, ServedModel, serving
from larzeh.waveforms.reading import read_packets

VERSION_1 = Path(__file__).parents[1] / "release/fixtures/run/model.onnx"


@pytest.fixture(scope="module")
def records():
    return simulated_dataset(40)


@pytest.fixture(scope="module")
def long_record(records):
    """Twenty minutes with a gap, which is four of the assembler's steps."""
    samples = np.concatenate(
        [each / each[:, :200].std() for each in map(records.waveform, range(20))], axis=1
    )
    samples[:, 100_000:101_000] = np.nan
    return samples


@pytest.fixture
def calls(monkeypatch):
    """The shape of the waveforms in each call of a picker's or a detector's graph."""
    shapes, run = [], ModelFile.run

    def counted(file, outputs, inputs):
        if file.spec.kind != "polarity":
            shapes.append(inputs["waveforms"].shape)
        return run(file, outputs, inputs)

    monkeypatch.setattr(ModelFile, "run", counted)
    monkeypatch.setattr(ModelFile, "can_keep_state", False)
    return shapes


def keyed(picks):
    return [((pick.sensor, pick.phase), pick.time_ns) for pick in picks]


def test_the_graph_has_no_integer_layers_and_no_convolution_and_keeps_its_metadata():
    stored, rewritten = (
        onnx.load_from_string(f(model_path("stream").read_bytes())) for f in (bytes, for_gpu)
    )
    onnx.checker.check_model(rewritten, full_check=True)
    operators = {node.op_type for node in rewritten.graph.node}
    assert operators.isdisjoint({"QuantizeLinear", "DequantizeLinear", "Conv"})
    assert rewritten.metadata_props == stored.metadata_props


@pytest.mark.parametrize("count", [0, 19, 20, 2120, 2140, 30_000])
def test_a_float_file_of_version_1_gives_the_same_outputs_for_any_length(count, long_record):
    files = [open_model(VERSION_1, device=device) for device in ("cpu", CPU_AS_GPU)]
    inputs = {
        "waveforms": np.stack([long_record[:, :count], long_record[:, 500 : 500 + count]]),
        "pending": np.zeros((2, 3, 0), np.float32),
        "state": np.zeros((2, files[0].session.get_inputs()[2].shape[1]), np.float32),
    }
    for stored, rewritten in zip(
        *(file.run(["curves", "next_state"], inputs) for file in files), strict=True
    ):
        np.testing.assert_allclose(rewritten, stored, atol=1e-4, rtol=1e-4)


def test_a_long_record_takes_few_calls_and_gives_the_cpus_picks(long_record, calls):
    on_gpu = pick_array(load_picker("stream", device=CPU_AS_GPU), long_record, 100.0)
    assert len(calls) <= 6
    assert max(shape[2] for shape in calls) > 99_000
    on_cpu = pick_array(load_picker("stream"), long_record, 100.0)
    assert len(on_cpu) > 20
    assert agreeing_share(keyed(on_cpu), keyed(on_gpu)) >= 0.99


@pytest.mark.slow
def test_the_float_graph_agrees_with_the_integer_one_on_real_aftershocks(data):
    files = sorted((data / "recordings/ridgecrest_2019_sequence/waveforms").iterdir())
    packets = [packet for path in files for packet in read_packets(path)]
    picks = [keyed(confirmed_picks(load_picker(device=device), packets)) for device in ("cpu", CPU_AS_GPU)]
    assert len(picks[0]) > 700
    assert agreeing_share(*picks) >= 0.998


def test_a_detector_is_always_given_one_shape_and_finds_the_same(long_record, calls):
    detectors = [load_detector(device=device) for device in (CPU_AS_GPU, "cpu")]
    pick_array(detectors[0], long_record, 100.0)
    assert set(calls) == {(128, 3, 2560)}
    pick_array(detectors[1], long_record, 100.0)
    on_gpu, on_cpu = ([(found.start_ns, found.end_ns) for found in each.take()] for each in detectors)
    assert on_gpu == on_cpu != []


@pytest.mark.parametrize("model", ["stream", "multitask"])
def test_a_data_sets_records_share_calls_and_are_picked_as_if_alone(model, records, calls):
    picker, some = load_picker(model), records.select(np.arange(8))
    together = pick_records(picker, some).picks["P"]
    assert len(calls) <= 4
    alone = [
        (row, pick.time_ns / 1e9)
        for row in range(len(some))
        for pick in pick_array(picker, some.waveform(row), 100.0)
        if pick.phase == "P"
    ]
    assert list(zip(together.record, together.time_s, strict=True)) == alone != []


@pytest.mark.skipif(not CAN_SERVE, reason="needs Unix sockets")
def test_a_served_model_outlives_a_dead_worker_and_passes_errors_on(long_record):
    file, windows = open_model("lcnn"), long_record[np.newaxis, :, :2560]
    with serving(file) as address:
        with socket.socket(socket.AF_UNIX) as dying:
            dying.connect(address)
            dying.sendall(b"\x80\x05")
        served = ServedModel.open("lcnn", Device("cpu"), address)
        assert served.run_windows("probability", windows) == file.run_windows("probability", windows)
        with pytest.raises(UsageError, match=r"lcnn\.onnx: the model does not run"):
            served.run_windows("probability", windows[:, :2])
    assert not Path(address).parent.exists()


@pytest.mark.parametrize(
    "command",
    [["pick", "x.mseed"], ["detect", "x.mseed"], ["benchmark", "simulated:9", "-m", "lcnn", "-o", "bench"]],
)
def test_every_command_takes_a_numbered_gpu(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for device, message in {
        "CUDA:99": "is not available",
        "gpu": "choose cpu, cuda, or cuda:N",
    }.items():
        result = CliRunner().invoke(cli, [*command, "--device", device])
        assert (result.exit_code, message in result.output) == (2, True)


def test_a_model_is_loaded_once_until_its_file_changes(tmp_path):
    path = tmp_path / "mine.onnx"
    path.write_bytes(model_path("lcnn").read_bytes())
    assert open_model(path) is open_model(path)
    path.write_bytes(model_path("lcnn-se").read_bytes())
    assert open_model(path).spec.name == "lcnn-se"


@pytest.mark.gpu
@pytest.mark.skipif(
    CUDA_PROVIDER not in onnxruntime.get_available_providers(), reason="needs onnxruntime-gpu"
)
@pytest.mark.parametrize("model", ["stream", "multitask"])
def test_a_real_gpu_gives_the_cpus_picks(model, long_record):
    picks = [
        pick_array(load_picker(model, device=device), long_record, 100.0) for device in ("cpu", "cuda:0")
    ]
    assert agreeing_share(*map(keyed, picks)) >= 0.99
