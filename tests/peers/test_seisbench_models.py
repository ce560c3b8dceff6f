import subprocess
import sys

import numpy as np
import obspy
import pytest
import seisbench.models as sbm
import torch

import larzeh
from larzeh.errors import UsageError
from larzeh.export.seisbench import export_seisbench
from larzeh.pickers.detector import load_detector
from larzeh.pickers.pipeline import pick_array
from larzeh.pickers.registry import load_picker

pytestmark = pytest.mark.slow

BAND = {"filter_args": ["bandpass"], "filter_kwargs": {"freqmin": 1, "freqmax": 45, "corners": 2}}
OCEAN = {"in_channels": 4, "component_order": "Z12H", "norm_amp_per_comp": True, "norm_detrend": True}
# Untrained networks, with the options that published weights set.
PICKERS = {
    "PhaseNet:mine": lambda: sbm.PhaseNet(component_order="ENZ", phases="NPS"),
    "EQTransformer:mine": lambda: sbm.EQTransformer(lstm_blocks=1, norm="peak", **BAND),
    "PickBlue:phasenet": lambda: sbm.PhaseNet(**OCEAN),
    "PickBlue:eqtransformer": lambda: sbm.EQTransformer(lstm_blocks=1, **OCEAN),
    "OBSTransformer:mine": sbm.OBSTransformer,
}


def save(make, cache, weights):
    torch.manual_seed(0)
    model = make().eval()
    path = cache / type(model).__name__.lower() / weights
    path.parent.mkdir(parents=True)
    model.save(path, version_str="1")
    return model, f"{path}.pt.v1"


def record(length):
    clock = np.arange(length) - length // 2
    envelope = 1 + 30 * (clock > 0) * np.exp(-np.abs(clock) / 400)
    return (np.random.default_rng(0).normal(size=(3, length)) * envelope * 100).astype(np.float32)


def as_stream(samples):
    traces = zip("ZNE", samples.astype(float), strict=True)
    return obspy.Stream([obspy.Trace(row, {"channel": f"HH{c}", "sampling_rate": 100}) for c, row in traces])


def curves_of(picker, samples):
    pieces = []
    picker.on_curves = pieces.append
    pick_array(picker, samples, 100)
    return np.concatenate([piece.values for piece in pieces], axis=1)


@pytest.mark.parametrize("name", PICKERS)
def test_each_class_gives_seisbenchs_curves_by_name_by_path_and_exported(name, cache, tmp_path):
    kind, weights = name.split(":")
    model, path = save(PICKERS[name], cache, "obs" if kind == "PickBlue" else weights)
    samples = record(9000)
    expected = model.annotate(as_stream(samples)).select(channel="*_P")[0]
    first = round(expected.stats.starttime.timestamp * 100)
    sources = [f"seisbench:{name}", f"seisbench:{kind}:{path}"]
    if kind in ("PhaseNet", "EQTransformer"):
        export_seisbench(sources[0], tmp_path / "peer.onnx")
        sources.append(tmp_path / "peer.onnx")
    for source in sources:
        ours = curves_of(load_picker(source, parameters={"p_threshold": 1, "s_threshold": 1}), samples)[1]
        tolerance = 0.02 * np.ptp(expected.data)
        np.testing.assert_allclose(ours[first : first + len(expected)], expected.data, atol=tolerance)


def test_cred_detects_with_seisbenchs_probability_and_refuses_to_pick(cache):
    model, path = save(sbm.CRED, cache, "mine")
    samples = record(3000)
    expected = model.annotate(as_stream(samples))[0].data.max()
    for name in ("seisbench:CRED:mine", f"seisbench:CRED:{path}"):
        detector = load_detector(name, threshold=0)
        pick_array(detector, samples, 100)
        assert [found.probability for found in detector.take()] == [pytest.approx(expected, abs=1e-4)]
    with pytest.raises(UsageError, match="larzeh detect"):
        load_picker("seisbench:CRED:mine")


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("seisbench:PhaseNet", "CLASS:NAME_OR_PATH"),
        ("seisbench:Nonesuch:stead", "CLASS:NAME_OR_PATH"),
        ("seisbench:PhaseNet:nonesuch", "could not supply"),
        ("seisbench:PhaseNet:no/such", "no SeisBench weights there"),
        ("seisbench:PickBlue:obs", "phasenet or eqtransformer"),
        ("seisbench:EQTransformer:{path}", "not weights of EQTransformer"),
    ],
)
def test_a_wrong_name_says_what_to_do(name, remedy, cache):
    _, path = save(sbm.PhaseNet, cache, "mine")
    with pytest.raises(UsageError, match=remedy):
        load_picker(name.format(path=path))


def test_an_exported_peer_runs_without_torch(cache, tmp_path):
    save(sbm.PhaseNet, cache, "mine")
    export_seisbench("seisbench:PhaseNet:mine", tmp_path / "peer.onnx")
    script = (
        "import sys, obspy, larzeh; larzeh.pick(obspy.read(), model=sys.argv[1]);"
        "print({'torch', 'seisbench', 'onnxruntime'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "peer.onnx"], text=True)
    assert printed.strip() == "{'onnxruntime'}"


@pytest.mark.parametrize(("kind", "weights"), [("PhaseNet", "original"), ("EQTransformer", "pnw")])
def test_exported_pretrained_weights_give_seisbenchs_picks(kind, weights, data, tmp_path):
    path = data / "peers" / kind.lower() / weights
    stream = obspy.read(data / "recordings/mesetas_2019_continuous/waveforms/CM.PRA.mseed")
    start = obspy.UTCDateTime("2019-12-24T19:24:00")
    stream.trim(start, start + 720)
    export_seisbench(f"seisbench:{kind}:{path}", tmp_path / "peer.onnx")
    ours = larzeh.pick(stream, model=tmp_path / "peer.onnx")
    theirs = getattr(sbm, kind).load(path).classify(stream.detrend("demean")).picks
    assert len(theirs) >= 10
    for pick in theirs:
        assert min(abs(our.time - pick.peak_time) for our in ours if our.phase == pick.phase) <= 0.0201
