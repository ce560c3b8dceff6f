"""A user's program, written against all that the release's manual lists or shows in use."""

import importlib
from contextlib import closing
from pathlib import Path

import numpy as np
import obspy
import pytest

import larzeh
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre import Centre
from larzeh.network.messages import Alert, MessageError, decode
from larzeh.network.node import Node
from larzeh.network.quakeml import write_quakeml
from larzeh.network.replay import Replay
from larzeh.network.simulator import Earthquake, scatter_stations, simulate_packets, write_scenario
from larzeh.pickers.pipeline import Pipeline
from larzeh.pickers.registry import load_picker
from larzeh.signal.deconvolution import deconvolve
from larzeh.signal.edges import find_onsets
from larzeh.signal.first_arrival import first_arrival
from larzeh.signal.gaps import fill_gaps
from larzeh.signal.stransform import Gaussian, Hyperbolic, inverse_stransform, stransform
from larzeh.waveforms.blocks import Block, Packet
from larzeh.waveforms.stations import read_stations

pytestmark = pytest.mark.usefixtures("stored")

NS = 10**9
SAMPLE_P = obspy.UTCDateTime("2009-08-24T00:20:07.70")
"""The P wave in ObsPy's example record."""
FLAGS = {
    "benchmark": "model output noise split split-by limit device fresh",
    "calibrate": "data split noise false-per-hour output",
    "centre": "check",
    "crossvalidate": "output folds by fold config-dir",
    "cut": "picks output length noise collection components",
    "deconvolve": "output blur weight band min-height event stations phase search earth-model select "
    "start end",
    "demo": "output serve",
    "deploy": "output seedlink host port node node-per-station gateways cluster standby model drill",
    "detect": "model output threshold overlap select start end components threads device",
    "export": "output",
    "fill-gaps": "output plot max-gap zeros method select start end",
    "node": "check",
    "pick": "output format details stations curves plot select start end components fill-gaps "
    "chunk dask model threads device set config",
    "replay": "stations output speed chunk sites settings serve host verbose model threads device set config",
    "seedlink": "port host insecure speed packet now loop wait-for protocol",
    "stransform": "output window gamma front back curvature min-hz max-hz bands derivative threshold "
    "save select start end",
    "train": "multirun config-dir show-config",
}


@pytest.mark.parametrize("name", FLAGS)
def test_a_command_keeps_its_flags(name, command):
    words = command(f"{name} --help").output.replace(",", " ").split()
    assert {f"--{flag}" for flag in FLAGS[name].split()} <= set(words)


@pytest.mark.parametrize(
    "name",
    [
        "larzeh.pickers.protocol.Picker",
        "larzeh.network.locating.Locator",
        "larzeh.network.magnitude.Relation",
        "larzeh.network.sinks.Sink",
        *(f"larzeh.network.messages.{name}" for name in ("Motion", "Heartbeat", "OnsiteWarning", "Event")),
        *(f"larzeh.network.messages.{name}" for name in ("Forecast", "Action", "Pick")),
    ],
)
def test_protocols_and_messages_keep_their_import_paths(name):
    module, _, attribute = name.rpartition(".")
    assert isinstance(getattr(importlib.import_module(module), attribute), type)


def test_picking_from_python():
    picks = larzeh.pick(obspy.read(), model="multitask", parameters={"p_threshold": 0.5})
    pick = picks[0]
    assert isinstance(picks, larzeh.Picks) and isinstance(pick, larzeh.Pick)
    assert (str(pick.sensor), pick.phase, pick.status) == ("BW.RJOB..EH", "P", "confirmed")
    assert abs(pick.time - SAMPLE_P) < 0.2 and pick.time.ns == pick.time_ns <= pick.declared_ns
    assert pick.probability >= 0.5 and pick.model == "multitask" and pick.id.startswith("BW.RJOB..EH.P.")
    assert all(hasattr(pick, name) for name in ("snr_db", "uncertainty_s", "polarity"))
    assert list(picks.to_dataframe().phase) == [each.phase for each in picks]
    assert obspy.core.event.Event(picks=picks.to_obspy()).picks[0].time == pick.to_obspy().time == pick.time


def test_every_keyword_of_pick():
    picks = larzeh.pick(
        [Path("network/waveforms")],
        threads=1,
        device="cpu",
        chunk_s=5,
        select=["XX.S000"],
        start="2026-01-01T00:00:10",
        end="2026-01-01T00:00:30",
        components="Z=HNZ,N=HNN,E=HNE",
        fill_gaps_s=None,
        plot=None,
    )
    assert [(pick.sensor.station, pick.phase) for pick in picks] == [("S000", "P"), ("S000", "S")]


def test_errors_share_a_base():
    assert issubclass(MessageError, larzeh.LarzehError)
    with pytest.raises(larzeh.LarzehError):
        larzeh.pick("absent.mseed")
    with pytest.raises(MessageError):
        decode(b'{"v": 1, "type": "pick"}')


def test_picking_a_live_stream():
    pipeline, record, picks = Pipeline(load_picker("stream"), live=True), obspy.read(), []
    for first in range(0, 3000, 10):
        time_ns = record[0].stats.starttime.ns + first * 10**7
        picks += pipeline.feed(
            [Packet(*each.id.split("."), time_ns, 100.0, each.data[first : first + 10]) for each in record]
        )
    picks += pipeline.flush()
    early, late = (pick for pick in picks if pick.phase == "P" and abs(pick.time - SAMPLE_P) < 0.3)
    assert (early.status, late.status, early.id) == ("provisional", "confirmed", late.id)


def test_feeding_a_picker_blocks():
    picker, record = load_picker("stream", threads=1, device="cpu", parameters={}), obspy.read().detrend()
    sensor = larzeh.pick(record)[0].sensor
    samples = np.array([trace.data for trace in record], np.float32)
    picks = picker.feed([Block(sensor, record[0].stats.starttime.ns, picker.rate_hz, samples)])
    assert any(abs(pick.time - SAMPLE_P) < 0.2 for pick in picks + picker.flush(sensor))
    assert picker.name == "stream" and picker.warm_up_s > 0 and picker.delay_s > 0


@pytest.mark.slow
def test_a_replay_and_a_node_with_a_centre_alert_alike():
    stations = scatter_stations(6, latitude=35.7, longitude=51.4, width_km=60)
    earthquake = Earthquake(time_ns=15 * NS, latitude=35.6, longitude=51.5, depth_km=10, magnitude=5.5)
    packets = simulate_packets(stations, [earthquake], start_ns=0, seconds=30)
    replayed = Replay(packets, stations, load_picker("stream")).run()
    node, centre, live = Node(load_picker("stream"), stations), Centre(stations), []
    for second in range(30):
        codes = [(each.network, each.station, each.location, each.channel) for each in packets]
        pieces = [each.samples[100 * second : 100 * second + 100] for each in packets]
        said = node.feed([Packet(*c, second * NS, 100.0, p) for c, p in zip(codes, pieces, strict=True)])
        live += centre.handle(said, (second + 1) * NS)
    for news in replayed, live:
        alert = [message for message in news if isinstance(message, Alert)][-1]
        assert (alert.latitude, alert.longitude) == pytest.approx((35.6, 51.5), abs=0.1)
        assert alert.magnitude == pytest.approx(5.5, abs=0.5)


def test_a_scenario_is_written():
    write_scenario("scenario")
    assert (
        len(read_stations("scenario/stations.xml")) == len(list(Path("scenario/waveforms").iterdir())) == 12
    )
    assert Path("scenario/sites.csv").exists()


def test_a_catalogue_is_written_as_quakeml():
    with closing(Catalogue("replay/catalogue.sqlite", readonly=True)) as catalogue:
        write_quakeml(catalogue, "events.xml")
    (event,) = obspy.read_events("events.xml")
    assert len(event.picks) == 12 and event.preferred_magnitude().mag == pytest.approx(5.9, abs=0.1)


@pytest.mark.slow
def test_the_signal_tools():
    from scipy.ndimage import gaussian_filter1d

    wave = np.sin(np.arange(2000) / 10)
    gapped = np.where((np.arange(2000) >= 900) & (np.arange(2000) < 950), np.nan, wave)
    np.testing.assert_allclose(fill_gaps(gapped), wave, atol=0.05)

    samples = np.random.default_rng(0).normal(size=1000)
    samples[400:450] += 20 * np.sin(np.arange(50))
    for window in Hyperbolic(front=0.5, back=1.5, curvature_s=1), Gaussian(1.0):
        assert np.allclose(inverse_stransform(stransform(samples, 100, window)), samples)
    arrival = first_arrival(samples, 100)
    assert arrival.time_s == pytest.approx(4, abs=0.1) and arrival.polarity and arrival.uncertainty_s >= 0

    result = deconvolve(gaussian_filter1d(np.repeat([0.0, 1.0, 0.0], [100, 30, 270]), 4), 20, [0.1, 0.2, 0.3])
    assert (len(result.samples), result.chosen.blur_s) == (400, 0.2)
    assert result.chosen.weight > 0 and result.chosen in result.trials
    onset = find_onsets(result)[0]
    assert (onset.time_s, onset.height) == pytest.approx((5, 1), abs=0.15)


def test_the_shipped_stream_model_runs_in_bare_onnx_runtime():
    from importlib.resources import files

    import onnxruntime

    session = onnxruntime.InferenceSession(files("larzeh").joinpath("weights/stream.onnx").read_bytes())
    pending = np.zeros((1, 3, 0), np.float32)
    state = np.zeros((1, session.get_inputs()[2].shape[1]), np.float32)
    for packet in np.random.default_rng(0).standard_normal((5, 1, 3, 130), np.float32):
        curves, pending, state = session.run(None, {"waveforms": packet, "pending": pending, "state": state})
    assert curves.shape[1] >= 4 and ((curves >= 0) & (curves <= 1)).all()


def test_a_data_set_opens():
    pytest.importorskip("h5py")
    from larzeh.datasets.catalog import open_dataset

    dev = open_dataset("simulated", min_snr_db=15).split("dev")
    assert len(dev.metadata[["event", "station", "p_sample", "s_sample"]])
    assert dev.waveform(0).shape == (3, 6000)


def test_seisbench_annotates_and_classifies():
    pytest.importorskip("seisbench")
    from larzeh.peers.annotating import Larzeh

    channels = {trace.stats.channel for trace in Larzeh("run/model.onnx").annotate(obspy.read())}
    assert channels >= {"Larzeh_Detection", "Larzeh_P", "Larzeh_S"}
    picks = Larzeh.from_pretrained("stream").classify(obspy.read(), P_threshold=0.4).picks
    assert abs(picks[0].peak_time - SAMPLE_P) < 0.2


SMALL = [
    "data.source=simulated:60",
    "data.batch_size=4",
    "data.steps_per_epoch=2",
    "trainer.max_epochs=1",
    "trainer.enable_progress_bar=false",
    "output=mine/run",
]


@pytest.mark.slow
def test_training_starts_from_a_released_checkpoint():
    pytest.importorskip("torch")
    from larzeh.training.config import compose
    from larzeh.training.run import train

    folder = train(compose([*SMALL, "init=run/model.ckpt"]))
    assert load_picker(folder / "model.onnx").name.startswith("stream")


TINY = """
import torch
from larzeh.pickers.model_file import ModelSpec

class Tiny(torch.nn.Conv1d):
    window_samples = 3000

    def __init__(self, taps):
        super().__init__(3, 3, taps, padding=taps // 2)

    def logits(self, waveforms):
        return super().forward((waveforms / waveforms.std(dim=(1, 2), keepdim=True)).abs())

    def forward(self, waveforms):
        return self.logits(waveforms).sigmoid()

    def spec(self, name, thresholds, provenance):
        sizes = {"window_samples": 3000, "hop_samples": 1500}
        return ModelSpec("window", name, thresholds, sizes, provenance=provenance)
"""


@pytest.mark.slow
def test_a_users_own_network_trains_and_picks(command, stored, monkeypatch):
    pytest.importorskip("torch")
    Path("tiny.py").write_text(TINY)
    monkeypatch.syspath_prepend(stored)
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/tiny.yaml").write_text(
        "# @package _global_\ndefaults: [/task: picking]\nname: tiny\n"
        "model: {_target_: tiny.Tiny, taps: 51}\n"
    )
    command(f"train --config-dir mine model=tiny {' '.join(SMALL)}")
    assert "model tiny" in command("pick network/waveforms --model mine/run/model.onnx").output
