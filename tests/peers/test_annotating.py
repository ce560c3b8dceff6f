import asyncio
import shutil

import obspy
import pytest
import seisbench.models as sbm
import torch

import larzeh
from larzeh.errors import UsageError
from larzeh.peers.annotating import Larzeh
from larzeh.pickers.devices import CPU_AS_GPU, Device
from larzeh.pickers.model_file import model_path


def test_classify_gives_larzehs_own_picks_and_leaves_the_stream(quake):
    model = Larzeh.from_pretrained("stream")
    picks = model.classify(quake).picks
    assert isinstance(model, sbm.WaveformModel)
    assert quake == obspy.read()
    assert {(p.phase, p.peak_time.ns) for p in picks} == {(p.phase, p.time_ns) for p in larzeh.pick(quake)}
    first = picks.select(phase="P")[0]
    assert first.trace_id == "BW.RJOB."
    assert first.peak_time - quake[0].stats.starttime == pytest.approx(4.7, abs=0.2)


def test_annotations_peak_at_the_picks_and_suit_seisbenchs_own_functions(quake):
    model = Larzeh("stream")
    curves = asyncio.run(model.annotate_async(quake))
    assert curves == model.annotate(quake)
    assert [trace.stats.channel for trace in curves] == ["Larzeh_Detection", "Larzeh_P", "Larzeh_S"]
    p_curve = curves.select(channel="*_P")
    found = model.picks_from_annotations(p_curve, p_curve[0].max() * 0.9, "P")
    assert found[0].peak_time - quake[0].stats.starttime == pytest.approx(4.7, abs=0.2)


def test_a_gap_parts_the_annotations(quake):
    later = quake.copy()
    for trace in later:
        trace.stats.starttime += 600
    assert len(Larzeh("stream").annotate(quake + later)) == 6


def test_thresholds_take_seisbenchs_names(quake):
    low, high = (Larzeh("stream").classify(quake, P_threshold=at).picks for at in (0.01, 1))
    assert len(low.select(phase="P")) > len(high.select(phase="P"))


def test_a_detector_classifies_but_has_no_curves(quake):
    (found,) = Larzeh("lcnn-sa").classify(quake).detections
    assert found.start_time < quake[0].stats.starttime + 4.7 < found.end_time
    with pytest.raises(UsageError, match="classify"):
        Larzeh("lcnn-sa").annotate(quake)


@pytest.mark.parametrize("name", ["multitask", "stalta"])
def test_save_and_load_need_nothing_else(name, quake, tmp_path):
    own = shutil.copy(model_path(name), tmp_path / "own.onnx") if name == "multitask" else name
    model = Larzeh(own)
    model.default_args = {"P_threshold": 0.2} if name == "multitask" else {}
    expected = [(pick.peak_time, pick.peak_value) for pick in model.classify(quake).picks]
    model.save(tmp_path / "saved")
    (tmp_path / "own.onnx").unlink(missing_ok=True)
    loaded = Larzeh.load(tmp_path / "saved")
    assert [(pick.peak_time, pick.peak_value) for pick in loaded.classify(quake).picks] == expected != []
    assert loaded.default_args == model.default_args


def test_it_moves_to_a_device_or_refuses_and_stays_where_it_was(quake):
    model = Larzeh("stream")
    for move in (
        lambda: model.cuda(99),
        lambda: model.to(device=torch.device("cuda:99")),
        lambda: model.to("mps"),
    ):
        with pytest.raises(UsageError, match="device"):
            move()
    assert model.to(torch.float16).cpu().device == torch.device("cpu")
    on_cpu, on_gpu = model.annotate(quake)[1].data, model.to(CPU_AS_GPU).annotate(quake)[1].data
    assert model._load({}).batch_samples == Device(CPU_AS_GPU).batch_samples
    assert on_gpu == pytest.approx(on_cpu, abs=0.02)
