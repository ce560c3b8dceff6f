"""What users stored with release 6ded3b1 opens whole, and programs written from its manual run."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import obspy
import pytest

import larzeh
from larzeh.cataloguing.exports import refresh
from larzeh.cataloguing.folder import open_results
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre import Centre
from larzeh.network.messages import Alert, Shaking, decode, encode
from larzeh.network.settings import Settings
from larzeh.network.simulator import write_swarm
from tests.release.test_stored_files import assert_same_picks, holds

NETWORK = "network/waveforms --stations network/stations.xml"
ADDED_FLAGS = {
    "backup": "output",
    "catalogue": "stations output picks velocity-model reference association attenuation workers span select "
    "start end components dask model threads device set config",
    "cut": "no-noise min-stations stations select start end",
    "deploy": "add check settings channels bus-servers web-port monitor-port",
    "detect": "stations dask",
    "export": "quantise float polarity",
    "prune": "keep-days",
    "replay": "records select start end components",
    "seedlink": "records",
}


@pytest.fixture(autouse=True)
def _in_its_folder(stored, monkeypatch):
    shutil.move("network", "6ded3b1")
    monkeypatch.chdir("6ded3b1")


@pytest.mark.parametrize("name", ADDED_FLAGS)
def test_a_command_keeps_its_flags(name, command):
    words = command(f"{name} --help").output.replace(",", " ").split()
    assert {f"--{flag}" for flag in ADDED_FLAGS[name].split()} <= set(words)


def test_a_model_file_gives_its_picks_again_into_the_file_that_holds_them(command, table):
    then = table("picks.csv")
    command("pick network/waveforms --model run/model.onnx --details --output picks.csv")
    now = table("picks.csv")
    assert then
    assert_same_picks(now, then)
    assert [(row["polarity"], row["uncertainty_s"]) for row in now] == [
        (row["polarity"], row["uncertainty_s"]) for row in then
    ]


def test_detections_are_written_again_into_the_file_that_holds_them(command, table):
    then = table("detections.csv")
    command("detect network/waveforms --output detections.csv")
    assert then and table("detections.csv")[0].keys() == then[0].keys()


@pytest.mark.slow
def test_a_checkpoint_gives_its_curves_and_exports_to_the_same_picks(command, table):
    torch = pytest.importorskip("torch")
    from larzeh.export.checkpoint import load_checkpoint

    samples = np.array([[trace.data for trace in obspy.read("network/waveforms/XX.S000.mseed")]], np.float32)
    with torch.no_grad():
        curves = load_checkpoint("run/model.ckpt")[0].eval()(torch.from_numpy(samples[..., :3000])).numpy()
    np.testing.assert_allclose(curves[..., ::10], np.load("run/curves.npy"), atol=1e-4)
    again = larzeh.export_model("run/model.ckpt", "run/model.onnx", quantise=True, polarity="polarity")
    command(f"pick network/waveforms --model {again} --output now.csv")
    assert_same_picks(table("now.csv"), table("picks.csv"))


@pytest.mark.slow
def test_a_training_run_goes_on_from_its_last_epoch(command, table):
    pytest.importorskip("torch")
    then = table("run/metrics.csv")
    small = "data.source=simulated:60 data.batch_size=8 data.steps_per_epoch=10 model.channels=8"
    command(f"train {small} trainer.max_epochs=7 trainer.enable_progress_bar=false output=run")
    now = table("run/metrics.csv")
    assert len(then) == 6 and len(now) == 7 and holds(now[:6], then)


def test_a_catalogue_holds_its_events_alerts_and_shaking_and_is_backed_up(command, table):
    command("backup replay/catalogue.sqlite --output copy.sqlite")
    sent = [json.loads(line) for line in Path("replay/alerts.jsonl").read_text().splitlines()]
    for path in "replay/catalogue.sqlite", "copy.sqlite":
        with closing(Catalogue(path)) as catalogue:
            (event,), (row,) = catalogue.events(), table("replay/events.csv")
            assert (event.id, event.magnitude) == (row["id"], float(row["magnitude"]))
            assert len(catalogue.arrivals(event.id)) == 12 and len(catalogue.shaking()) > 50
            assert holds([alert.to_dict() for _, alert in catalogue.alerts()], sent)
    command("prune copy.sqlite --keep-days 1")
    with closing(Catalogue("copy.sqlite", readonly=True)) as catalogue:
        assert catalogue.events() == [event]


def test_its_nodes_messages_are_sent_on_with_every_key_and_raise_an_alert():
    lines = Path("messages.jsonl").read_bytes().splitlines()
    messages = list(map(decode, lines))
    assert any(isinstance(message, Shaking) for message in messages)
    assert holds([json.loads(encode(message)) for message in messages], list(map(json.loads, lines)))
    stations = larzeh.read_stations("network/stations.xml")
    centre = Centre(stations.subset(each.code for each in stations), Settings.from_mapping({"name": "a"}))
    alerts = [news for message in messages for news in centre.handle([message]) if isinstance(news, Alert)]
    assert len({alert.id for alert in alerts}) == 1 and alerts[-1].basis == "both"
    assert alerts[-1].magnitude == pytest.approx(5.8, abs=0.5)


@pytest.mark.slow
def test_its_settings_are_followed_by_a_replay_into_its_folder(command):
    command(f"replay {NETWORK} --settings settings.yaml --records --output replay")
    alert = json.loads(Path("sent.jsonl").read_text().splitlines()[0])
    assert (alert["centre"], alert["sites"][0]["name"]) == ("Alborz", "Tehran")


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["results", "unfinished"])
def test_a_catalogue_run_goes_into_its_folder_and_keeps_every_column(folder, command, table):
    (then,), picks = table("results/events.csv"), table("results/picks.csv")
    command(f"catalogue {NETWORK} --output {folder}")
    (now,) = table(f"{folder}/events.csv")
    assert list(now)[: len(then)] == list(then) and (now["id"] == then["id"] or folder == "unfinished")
    assert table(f"{folder}/picks.csv")[0].keys() >= picks[0].keys()
    for key, tolerance in {"latitude": 0.02, "longitude": 0.02, "depth_km": 2, "magnitude": 0.4}.items():
        assert float(now[key]) == pytest.approx(float(then[key]), abs=tolerance)
    assert not list(Path(folder).glob(".*.resume*"))


def test_a_results_folder_opens_as_a_catalogue_with_its_ids_picks_and_amplitudes(table):
    events, picks, (then,) = (
        table("results/events.csv"),
        table("results/picks.csv"),
        obspy.read_events("results/*.xml"),
    )
    refresh(Path("results"))
    assert float(table("results/events.csv")[0]["nearest_km"]) == pytest.approx(
        float(events[0].pop("nearest_km")), abs=0.005
    )
    assert holds(table("results/events.csv"), events) and holds(table("results/picks.csv"), picks)
    (now,) = obspy.read_events("results/events.xml")
    assert [each.resource_id for each in (now, *now.picks)] == [
        each.resource_id for each in (then, *then.picks)
    ]
    assert [each.generic_amplitude for each in now.amplitudes] == [
        e.generic_amplitude for e in then.amplitudes
    ]
    assert [each.mag for each in now.station_magnitudes] == [each.mag for each in then.station_magnitudes]
    assert len(obspy.read_events("results/phases.pha")[0].picks) == 12


@pytest.mark.parametrize("readonly", [True, False])
@pytest.mark.parametrize("folder", ["../replay", "replay"])
def test_the_events_of_catalogues_of_both_formats_are_listed_for_review(folder, readonly, table):
    (row,), before = table(f"{folder}/events.csv"), Path(folder, "catalogue.sqlite").read_bytes()
    with closing(open_results(Path(folder), readonly)) as store:
        (entry,), (earthquake,) = store.entries(), store.earthquakes()
        assert (entry.id, entry.magnitude, entry.picks) == (row["id"], float(row["magnitude"]), 12)
        if not readonly:
            store.save(earthquake, "Mina", status="confirmed")
            assert [each.revision.source for each in store.history(entry.id)] == ["centre", "analyst"]
    assert (Path(folder, "catalogue.sqlite").read_bytes() == before) == readonly


def test_its_results_serve_as_picks_and_as_a_reference_with_every_keyword(table):
    Path("crust.csv").write_text("depth_km,vp_km_s,vs_km_s\n0,5.8,3.4\n35,8.0,4.5\n")
    events = larzeh.make_catalogue(
        "network/waveforms",
        "network/stations.xml",
        "again",
        "stream",
        picks="results/picks.csv",
        velocity_model="crust.csv",
        reference="results/events.xml",
        association={
            "min_score": 4,
            "min_stations": 3,
            "min_picks": 5,
            "max_distance_km": 200,
            "max_depth_km": 200,
        },
        attenuation={"spreading": 1.11, "absorption": 0.00189, "base": 3},
        parameters={},
        workers=1,
        dask=None,
        span_s=3600,
        device="cpu",
        select="XX.*",
        start="2026-01-01",
        end="2026-01-02",
        components=None,
    )
    (match,) = table("again/comparison.csv")
    assert (match["outcome"], match["id"]) == ("found", events.id[0])


@pytest.mark.slow
def test_its_results_are_cut_into_a_data_set():
    pytest.importorskip("h5py")
    report = larzeh.cut("network/waveforms", "results", "set", length_s=30, noise=False, min_stations=4)
    assert report.counts["earthquake"] == 6 and not report.problems


def test_a_deployment_keeps_its_options_and_its_configs_pass_their_checks(command):
    pytest.importorskip("nats")
    hosts = "--host a.example.org --host b.example.org --host c.example.org"
    command(f"deploy network/stations.xml -o keyed --bus-servers 3 {hosts} --standby --node north=XX.S00[01]")
    shutil.copytree("wide", "keyed", dirs_exist_ok=True)
    configs = list(Path("keyed").glob("*/*.yaml"))
    assert len(configs) == 4
    for path in configs:
        assert "the config is sound" in command(f"{path.stem} {path} --check").output
    command("deploy --output keyed --add")
    command("deploy --output keyed --check")
    assert "port: 8090" in Path("keyed/main/centre.yaml").read_text()
    assert not list(Path("keyed").glob("*/*.new"))


def test_detecting_and_simulating_from_python():
    (found,) = larzeh.detect(obspy.read(), "lcnn-sa", threshold=None, overlap=0.3, threads=1, stations=None)
    assert isinstance(found, larzeh.Detection) and isinstance(found.sensor, larzeh.Sensor)
    assert found.start_ns < found.end_ns and found.probability > 0.5 and found.model == "lcnn-sa"
    assert len(write_swarm("swarm", count=2, seed=1).earthquakes) == 2


@pytest.mark.slow
def test_benchmarking_from_python():
    pytest.importorskip("torch")
    larzeh.benchmark("simulated:40", ["run/model.onnx"], "bench")
    assert {"metrics.csv", "results.json", "report.html"} <= {path.name for path in Path("bench").iterdir()}
    assert callable(larzeh.crossvalidate)
