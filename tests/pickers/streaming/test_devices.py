"""The integer graph against the float one, and the path that keeps a GPU's state on the device."""

import numpy as np
import onnx
import pytest

import larzeh
from larzeh.errors import UsageError
from larzeh.pickers.devices import Device
from larzeh.pickers.model_file import model_path, open_model
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker
from larzeh.pickers.streaming.network import BoundStates, States


def test_the_shipped_graph_is_in_integers_and_picks_as_the_float_one_does(quake, tmp_path):
    exact = larzeh.export_model("stream", tmp_path / "float.onnx", quantise=False)
    steps = [{node.op_type for node in onnx.load(path).graph.node} for path in (model_path("stream"), exact)]
    assert ["QuantizeLinear" in each for each in steps] == [True, False]
    ours, theirs = (pick_array(load_picker(model), quake, 100.0) for model in ("stream", exact))
    assert [pick.phase for pick in ours] == [pick.phase for pick in theirs] == ["P", "S"]
    assert all(abs(one.time_ns - two.time_ns) <= 20e6 for one, two in zip(ours, theirs, strict=True))


def test_state_that_stays_on_the_device_gives_the_same_curves_as_stations_join_and_leave(quake):
    model = open_model("stream")
    plain, bound = States(model), BoundStates(model)
    records = np.stack([quake[:, 5000:6200], quake[:, 5300:6500], quake[:, :1200]])
    for step, slots in enumerate([[0, 1, 2], [0, 1, 2], [1], [2, 0], [0, 1, 2], [0, 1, 2]]):
        for network in (plain, bound):
            for slot in {0: range(3), 5: [1]}.get(step, ()):
                network.reset(slot)
        waveforms = records[slots, :, 200 * step : 200 * step + 200]
        np.testing.assert_array_equal(bound.step(slots, waveforms), plain.step(slots, waveforms))


def test_a_gpu_is_named_by_its_number_and_a_missing_one_is_an_error():
    assert Device.parse("CUDA:2") == ("cuda", 2)
    with pytest.raises(UsageError, match=r"cuda.* is not available"):
        open_model("stream", device="cuda:99")
