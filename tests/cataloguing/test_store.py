"""A catalogue that grows, and that centres, runs and analysts share."""

import io
import shutil
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import obspy
import pandas as pd
import pytest
from click.testing import CliRunner
from fastapi import FastAPI
from fastapi.testclient import TestClient
from obspy.core import event as quakeml
from obspy.io.quakeml.core import _validate

import larzeh
from larzeh.cataloguing import exports
from larzeh.cataloguing.folder import open_results
from larzeh.cataloguing.setup import Setup
from larzeh.cataloguing.solver import Solver
from larzeh.cli import cli
from larzeh.errors import InputError
from larzeh.network.catalogue import Catalogue
from larzeh.network.catalogue.store import ConflictError, Filter, RunPick
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Action, Arrival, Event
from larzeh.network.simulator import Earthquake, scatter_stations, truth
from larzeh.seismology.geometry import distance_km
from larzeh.seismology.travel_times import TravelTimes
from larzeh.tables.writing import write_csv
from larzeh.times import NS, iso
from larzeh.web.routes import fdsn

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*have no magnitude")]

MIDNIGHT_NS = 1_767_225_600 * NS
STATIONS = list(scatter_stations(7, 35.0, 52.0, 40))
COLUMNS = "network", "station", "channel", "phase", "time"
EXPORTS = "events.csv", "picks.csv", "events.xml", "phases.pha"
FIRST_DAY = 32


def run(picks, folder, **options):
    table = folder.with_suffix(".csv")
    write_csv(table, COLUMNS, ([*row[:4], iso(row[4])] for row in picks))
    return larzeh.make_catalogue([], folder.parent / "stations.csv", folder, picks=table, **options)


def command(*words):
    result = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """Earthquakes before and after a midnight. One begins 4 s before it, so both days have its picks."""
    rng, travel, folder = np.random.default_rng(0), TravelTimes(), tmp_path_factory.mktemp("days")
    sources = [
        Earthquake(MIDNIGHT_NS + (200 * n - 4) * NS, *rng.normal((35, 52), 0.04), rng.uniform(5, 12), 2)
        for n in range(1 - FIRST_DAY, 5)
    ]
    picks = [
        [*station.code.split("."), "HHZ", phase, time_ns + round(rng.normal(0, 0.03) * NS)]
        for source in sources
        for station in STATIONS
        for phase, time_ns in zip("PS", truth(source, station, travel)[:2], strict=True)
    ]
    places = [(s.code, s.latitude, s.longitude) for s in STATIONS]
    write_csv(folder / "stations.csv", ["station", "latitude", "longitude"], places)
    first, second = ([row for row in picks if (row[4] >= MIDNIGHT_NS) == is_later] for is_later in (0, 1))
    before = run(first, folder / "out")
    return SimpleNamespace(
        folder=folder,
        sources=sources,
        picks=picks,
        second=second,
        before=before,
        both=run(second, folder / "out"),
    )


@pytest.fixture
def out(days, tmp_path):
    shutil.copy(days.folder / "stations.csv", tmp_path)
    return shutil.copytree(days.folder / "out", tmp_path / "out")


@pytest.fixture
def store(out):
    with closing(open_results(out)) as opened:
        yield opened


def solver_of(store):
    setup = Setup.of(store)
    return Solver(larzeh.read_stations(setup.station_files), setup)


def test_days_added_one_at_a_time_give_the_events_of_one_run_with_the_same_corrections(days, out):
    whole = run(days.picks, out.with_name("whole"), corrections=out)
    assert len(whole) == len(days.sources) and set(whole.p_picks + whole.s_picks) == {14}
    same = ["time", "latitude", "longitude", "depth_km", "major_error_km", "stations"]
    pd.testing.assert_frame_equal(days.both[same], whole[same])
    assert list(days.both.id[: len(days.before)]) == list(days.before.id)
    assert days.both[: FIRST_DAY - 1].equals(days.before[: FIRST_DAY - 1])
    assert len(pd.read_csv(out / "picks.csv").dropna(subset="event_id")) == len(days.picks)


def test_exports_render_only_the_changed_hours_and_equal_those_written_anew(out, store, monkeypatch):
    rendered, render = [], exports._Hours.render
    monkeypatch.setattr(
        exports._Hours, "render", lambda self, hour: rendered.append(hour) or render(self, hour)
    )
    last = store.get(store.entries()[-1].id)
    store.save(last, "Mina", status="rejected")
    exports.refresh(out)
    assert len(rendered) == 3 and last.id not in (out / "events.csv").read_text()
    spliced = [(out / name).read_bytes() for name in EXPORTS]
    (out / "picks.csv").unlink()
    exports.refresh(out)
    assert len(rendered) > 6 and [(out / name).read_bytes() for name in EXPORTS] == spliced


def test_a_rerun_keeps_ids_and_an_analysts_work_and_withdraws_what_it_no_longer_finds(days, out, store):
    reviewed, gone, moved, _ = (store.get(each.id) for each in store.entries(Filter(MIDNIGHT_NS)))
    picks = [phase.pick for phase in reviewed.phases]
    picks[0] = replace(picks[0], time_ns=picks[0].time_ns + NS // 5, mode="manual", author="Mina <&>")
    solved = solver_of(store).solve(picks, reviewed, fixed_depth_km=3)
    saved = store.save(solved, "Mina <&>", "by the quarry", "confirmed", "quarry blast")
    later = [
        [*row[:4], row[4] + NS // 10] for row in days.second if abs(row[4] - gone.origin.time_ns) > 60 * NS
    ]
    events = run(later, out, agency="IRSC").set_index("id")
    assert set(events.index) == set(days.both.id) - {gone.id}
    assert store.get(reviewed.id).revision == saved.revision and events.depth_km[reviewed.id] == 3
    first, second = store.history(moved.id)
    assert second.origin.time_ns - first.origin.time_ns == pytest.approx(NS / 10, rel=0.01)

    assert _validate(str(out / "events.xml"))
    written = command("bulletin", out, "--event", reviewed.id, "--all-origins").stdout_bytes
    (event,) = obspy.read_events(io.BytesIO(written))
    origin = event.preferred_origin()
    assert (event.event_type, origin.depth_type, origin.depth) == ("quarry blast", "operator assigned", 3000)
    assert [(each.evaluation_mode, each.evaluation_status) for each in event.origins] == [
        ("manual", "confirmed"),
        ("automatic", "preliminary"),
    ]
    assert (origin.creation_info.agency_id, origin.creation_info.author) == ("IRSC", "Mina <&>")
    assert [pick.evaluation_mode for pick in event.picks].count("manual") == 1
    assert list(run(days.second, out).id) == list(days.both.id)


def test_the_second_of_two_editors_is_told_and_a_change_can_be_undone(store):
    first = store.get(store.entries()[0].id)
    store.save(first, "Mina", status="rejected")
    with pytest.raises(ConflictError):
        store.save(first, "Reza", status="confirmed")
    assert store.restore(first.id, 1, "Reza", base=2).origin == first.origin
    assert [(each.revision.author, each.revision.status) for each in store.history(first.id)] == [
        ("larzeh", "automatic"),
        ("Mina", "rejected"),
        ("Reza", "automatic"),
    ]


def test_picks_alone_give_the_origin_that_the_run_gave_and_too_few_are_refused(store):
    solver = solver_of(store)
    for stored in list(store.earthquakes())[:3]:
        picks = [phase.pick for phase in stored.phases]
        for start in (None, stored):
            origin = solver.solve(picks, start).origin
            assert distance_km(*origin[1:3], *stored.origin[1:3]) < 0.02
            assert origin.depth_km == pytest.approx(stored.origin.depth_km, abs=0.1)
    with pytest.raises(InputError, match="4 picks at 3 stations"):
        solver.solve(picks[:3])


def test_a_bulletins_events_keep_their_picks_and_ids_and_outlive_an_automatic_run(days, out, store):
    def event(name, rows, shift_s=0):
        picks = [
            quakeml.Pick(
                resource_id=f"smi:org.example/pick/{name}{number}",
                time=obspy.UTCDateTime(ns=time_ns) + shift_s,
                phase_hint=phase,
                evaluation_mode="manual",
                creation_info=quakeml.CreationInfo(author="Mina"),
                waveform_id=quakeml.WaveformStreamID(network, station, "", channel),
            )
            for number, (network, station, channel, phase, time_ns) in enumerate(rows)
        ]
        return quakeml.Event(resource_id=f"smi:org.example/event/{name}", picks=picks)

    # The second has too few picks for the associator.
    events = [event("known", days.picks[-14:]), event("small", days.picks[-14:-6:2], -100)]
    quakeml.Catalog(events).write(out.with_name("bulletin.xml"), "QUAKEML")
    larzeh.make_catalogue([], out.with_name("stations.csv"), out, picks=out.with_name("bulletin.xml"))
    assert set(run(days.second, out).id) == {*days.both.id, "small"}
    *_, small, known = obspy.read_events(out / "events.xml")
    assert str(small.resource_id) == "smi:org.example/event/small"
    for found, given in zip((known, small), events, strict=True):
        assert {str(pick.resource_id) for pick in found.picks} == {str(p.resource_id) for p in given.picks}
        assert {(pick.evaluation_mode, pick.creation_info.author) for pick in found.picks} == {
            ("manual", "Mina")
        }


def test_a_run_improves_a_running_centres_events_and_leaves_the_centre_its_own(days, out, store):
    found = list(store.earthquakes(Filter(MIDNIGHT_NS)))
    centre = Catalogue(out.with_name("state") / "catalogue.sqlite")

    def announce(name, earthquake, early_s=0, **changes):
        picks = [replace(p.pick, time_ns=p.pick.time_ns - early_s * NS) for p in earthquake.phases[:4]]
        time_ns = earthquake.origin.time_ns - early_s * NS
        event = replace(
            Event(name, 1, time_ns + 9 * NS, time_ns + NS, 35.1, 52.1, 10, 2, 4, 9, 0.2, 99), **changes
        )
        for pick in picks:
            centre.stage(pick)
        centre.stage_event(event, [Arrival(pick, pick.phase, 0, 10, 0, None) for pick in picks])
        centre.commit()
        return event

    rough = announce("rough", found[0])
    centre.stage(Action("cancel", "cancelled", MIDNIGHT_NS, "Reza"))
    announce("cancelled", found[1], status="withdrawn")
    announce("false", found[2], early_s=100)
    alerted = announce("alerted", found[3], early_s=100)
    centre.add_alert(Alert("alerted", 1, "alert", 0, alerted.time_ns, 35, 52, 10, 4, 4, 9, False))
    events = run(days.second, out.with_name("state"), corrections=out)
    assert set(events.id[1:]) == {"rough", "alerted", found[2].id, found[3].id}
    assert [event.id for event in reversed(centre.events())] == list(events.id)
    assert centre.event("rough").latitude == pytest.approx(found[0].origin.latitude)
    assert len(centre.arrivals("rough")) == 14 and centre.live.event("rough") == rough
    announce("rough", found[0], revision=2)
    assert centre.event("rough").stations == 7
    announce("rough", found[0], revision=3, status="withdrawn")
    assert centre.event("rough").status == "withdrawn" and not centre.error
    centre.close()


def test_the_event_service_reads_a_results_folder(days, store):
    app = FastAPI()
    fdsn.serve(app, store)
    rejected, blast, last = (store.get(each.id) for each in store.entries()[-3:])
    store.save(rejected, "Mina", status="rejected")
    store.save(blast, "Mina", status="confirmed", type="quarry blast")

    def ask(query, form="text"):
        return TestClient(app).get(f"/fdsnws/event/1/query?format={form}&{query}")

    def ids(query):
        return [line.split("|")[0] for line in ask(query).text.splitlines()[1:]]

    when = ask("limit=1").text.splitlines()[1].split("|")[1]
    assert ids(f"starttime={when}&endtime={when}") == [last.id]
    assert len(ids("starttime=20260101")) == 3 and ask("starttime=1767225600").status_code == 400
    assert ids("eventtype=*blast") == [blast.id] and not ids(f"eventid={rejected.id}")
    (event,) = obspy.read_events(io.BytesIO(ask(f"eventid={rejected.id}", "xml").content))
    assert event.event_type == "not existing"


def test_a_results_folder_is_backed_up_and_pruned_of_stray_picks_only(days, out, store):
    stray = replace(store.picks()[0], time_ns=MIDNIGHT_NS + 50 * NS)
    store.replace_picks(MIDNIGHT_NS // (3600 * NS), [RunPick(stray, False)], lambda _: False)
    command("backup", out, "--output", out.with_name("copy.sqlite"))
    assert "Deleted 1 picks" in command("prune", out, "--keep-days", 1e-6).output
    with closing(Catalogue(out.with_name("copy.sqlite"), readonly=True)) as copy:
        assert [event.id for event in copy.events()][::-1] == list(days.both.id) and stray in copy.picks()
    exports.refresh(out)
    assert len(pd.read_csv(out / "picks.csv")) == len(days.picks)
