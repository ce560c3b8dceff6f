"""`larzeh review` on aftershocks of the Ridgecrest M6.4: in a real browser, and through its API."""

import json
import re
import shutil
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import obspy
import pandas as pd
import pytest
from fastapi.testclient import TestClient
from playwright.sync_api import expect

import larzeh
from larzeh.network.catalogue import Catalogue
from larzeh.network.centre import Centre
from larzeh.web.review.server import open_desk, review_app
from tests.support.drills import STATIONS, at, earthquake, messages, play
from tests.support.rig import Process, write_simulated_stations
from tests.web.conftest import opened

pytestmark = pytest.mark.slow

SPAN = {"start": "2019-07-04T17:39:20", "end": "2019-07-04T17:41:00"}
AT_LAST_GREY_P = """(row) => {
    const marks = [...row.querySelectorAll(".other")].filter((mark) => mark.textContent === "P");
    const { x, y } = marks.at(-1).getBoundingClientRect();
    return [x, y + 20];
}"""
WIDE = {"width": 1500, "height": 850}


@pytest.fixture(scope="module")
def recording(data):
    return data / "recordings/ridgecrest_2019_sequence"


def catalogue(recording, folder):
    return larzeh.make_catalogue(recording / "waveforms", recording / "stations.xml", folder, **SPAN)


@pytest.fixture(scope="module")
def made(recording, tmp_path_factory):
    """The folder, and its events from the one with the most stations down."""
    folder = tmp_path_factory.mktemp("review") / "results"
    events = catalogue(recording, folder).sort_values(["stations", "magnitude"], ascending=False)
    return folder, events["id"].tolist()


@pytest.fixture
def results(made, tmp_path):
    return shutil.copytree(made[0], tmp_path / "results")


class Analyst:
    def __init__(self, results, name, **options):
        self.name, desk = name, open_desk(results, **options)
        self.http = TestClient(review_app(desk), headers={"Authorization": f"Bearer {desk.options.token}"})

    def get(self, path):
        return self.http.get(f"/api/review/{path}").raise_for_status().json()

    def tries(self, event_id, **change):
        return self.http.post(f"/api/review/events/{event_id}", json={"author": self.name, "change": change})

    def changes(self, event_id, **change):
        return self.tries(event_id, **change).raise_for_status().json()

    def moves(self, event, code, phase, by_s):
        time_ms = pick_of(event, code, phase)["time_ms"]
        where = {"station": code, "phase": phase, "near_ms": time_ms}
        return self.changes(event["id"], kind="pick", time_ms=time_ms + 1000 * by_s, **where)

    def traces(self, event, code):
        span = dict(zip(("start_ms", "end_ms"), event["span_ms"], strict=True))
        body = self.http.post("/api/review/traces", json=span | {"stations": [code]}).content
        (length,) = struct.unpack_from("<I", body)
        return json.loads(body[4 : 4 + length]), np.frombuffer(body, "<f4", offset=4 + length)


@pytest.fixture(scope="module")
def sara(made, tmp_path_factory):
    return Analyst(shutil.copytree(made[0], tmp_path_factory.mktemp("shared") / "results"), "Sara")


def pick_of(event, code, phase):
    (station,) = (each for each in event["stations"] if each["code"] == code)
    return next((pick for pick in station["picks"] if pick["phase"] == phase), None)


@contextmanager
def reviewing(browser, results, query=""):
    """The command in a process, which is ended by kill -9."""
    process = Process([sys.executable, "-m", "larzeh", "review", str(results)], results.parent)
    try:
        url, _, token = process.wait_for("Review at").split()[-1].partition("#")
        with opened(browser, url, f"{query}#{token}", viewport=WIDE) as page:
            expect(page.locator("#picker")).to_have_attribute("data-drawn", re.compile(" "))
            yield page
    finally:
        process.popen.kill()
        process.popen.wait()


def test_a_moved_pick_moves_the_origin_and_outlives_a_kill_and_a_rerun(browser, recording, made, results):
    event_id = made[1][0]
    with reviewing(browser, results, f"?id={event_id}") as page:
        page.fill("#analyst", "Sara")
        page.click('[data-code="CI.CLC"] .facts')
        expect(page.locator("#station")).to_contain_text("CI.CLC")
        origin, history = page.locator("#origin"), page.locator("#history li")
        before = origin.inner_text()
        # The picker is 4 s wide.
        box, second_px = (
            page.locator("#picker .pick.P").bounding_box(),
            page.locator("#picker").bounding_box()["width"] / 4,
        )
        page.mouse.move(box["x"], box["y"] + 80)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.15 * second_px, box["y"] + 80, steps=2)
        page.mouse.up()
        expect(page.locator("#message")).to_contain_text(
            re.compile(r"CI.CLC P moved \+0\.1[45]\d s. The origin moved")
        )
        moved = origin.inner_text()
        assert moved != before

        page.keyboard.press("h")
        page.keyboard.type("12\n")
        expect(page.locator("#origin-depthKm")).to_have_text("12.0 fixed")
        page.keyboard.press("Control+z")
        expect(origin).to_have_text(moved, use_inner_text=True)
        for key in ("u", "ArrowDown", "2", "Delete"):
            page.keyboard.press(key)
        expect(history.first).to_contain_text("S deleted")
        solved = origin.inner_text()
        page.keyboard.press("Enter")
        expect(page.locator("#origin-event")).not_to_have_text(event_id)
        noise_id = page.locator("#origin-event").inner_text()
        page.keyboard.press("Shift+R")
        expect(page.locator(f'[data-id="{noise_id}"]')).to_contain_text("rejected")

    again = catalogue(recording, results).set_index("id")
    assert noise_id not in again.index and set(again.index) == set(made[1]) - {noise_id}
    with reviewing(browser, results, f"?id={event_id}") as page:
        expect(page.locator("#origin")).to_have_text(solved, use_inner_text=True)
        expect(page.locator("#status")).to_have_text("confirmed")
        expect(page.locator("#history li:has-text('Sara')")).to_have_count(6)

        # A new event, picked at the grey marks of picks that are not its own.
        page.keyboard.press("a")
        page.keyboard.press("Enter")
        expect(page.locator("#headline")).to_contain_text("New event")
        for row in page.locator("#section .row").all()[:5]:
            expect(row.locator(".other", has_text="P").last).to_be_attached()
            page.mouse.click(*row.evaluate(AT_LAST_GREY_P))
            page.keyboard.press("p")
        page.keyboard.press("Enter")
        expect(page.locator("#origin-picksAndStations")).to_have_text("5, 5")
        expect(page.locator("#events tbody tr")).to_have_count(len(made[1]) + 1)

    (event,) = (
        each for each in obspy.read_events(results / "events.xml") if event_id in str(each.resource_id)
    )
    origin = event.preferred_origin()
    assert (origin.evaluation_mode, origin.evaluation_status) == ("manual", "confirmed")
    assert f"{origin.latitude:.4f}, {origin.longitude:.4f}" in solved
    (pick,) = (each for each in event.picks if each.evaluation_mode == "manual")
    assert (pick.waveform_id.station_code, pick.polarity, pick.creation_info.author) == (
        "CLC",
        "positive",
        "Sara",
    )


def test_two_people_who_edit_one_event_at_once_lose_nothing(made, results):
    sara, reza = Analyst(results, "Sara"), Analyst(results, "Reza")
    seen = sara.get(f"events/{made[1][0]}")
    codes = [each["code"] for each in seen["stations"] if pick_of(seen, each["code"], "P")][:6]
    with ThreadPoolExecutor(2) as pool:
        saved = list(pool.map(lambda who, code: who.moves(seen, code, "P", 0.05), [sara, reza] * 3, codes))

    def moves_ms(event):
        return [round(pick_of(event, c, "P")["time_ms"] - pick_of(seen, c, "P")["time_ms"]) for c in codes]

    assert moves_ms(sara.get(f"events/{seen['id']}")) == [50] * 6
    first = min(saved[:2], key=lambda event: event["revision"])
    undone = sara.changes(seen["id"], kind="undo", revision=first["revision"])
    assert moves_ms(undone) == [0 if first is each else 50 for each in saved]

    reza.moves(undone, codes[2], "P", 0.05)
    refused = sara.tries(seen["id"], kind="undo", revision=saved[2]["revision"])
    assert refused.status_code == 400 and "changed again" in refused.json()["detail"]


def test_undoing_everything_gives_back_the_automatic_solution(made, sara):
    seen = sara.get(f"events/{made[1][1]}")
    steps = [
        sara.moves(seen, "CI.CLC", "P", -0.2),
        sara.changes(seen["id"], kind="judge", type="quarry blast"),
    ]
    for step in reversed(steps):
        last = sara.changes(seen["id"], kind="undo", revision=step["revision"])
    assert last | {"revision": 1, "history": seen["history"]} == seen


def test_an_event_picked_anew_is_located_and_measured_as_the_run_did(made, results):
    sara = Analyst(results, "Sara")
    known = sara.get(f"events/{made[1][0]}")
    sara.changes(known["id"], kind="judge", status="rejected")
    picks = [
        {"station": station["code"], "near_ms": pick["time_ms"]}
        | {k: pick[k] for k in ("phase", "time_ms", "sensor")}
        for station in known["stations"]
        for pick in station["picks"]
    ]
    assert (
        sara.http.post("/api/review/events", json={"author": "Sara", "picks": picks[:3]}).status_code == 400
    )
    added = sara.http.post("/api/review/events", json={"author": "Sara", "picks": picks}).json()
    assert added["id"] != known["id"] and added["status"] == "edited"
    for name, within in (("latitude", 0.005), ("longitude", 0.005), ("magnitude", 0.1)):
        assert added[name] == pytest.approx(known[name], abs=within)
    sara.changes(added["id"], kind="undo", revision=1)
    assert sara.get("events")["count"] == len(made[1])


def test_traces_are_the_recorded_samples_from_files_and_from_an_sds_tree(recording, made, sara, results):
    event = sara.get(f"events/{made[1][0]}")
    stream = obspy.read(recording / "waveforms/CI.CLC.mseed")
    for trace in stream:
        path = results.parent / f"sds/2019/CI/CLC/{trace.stats.channel}.D/{trace.id}.D.2019.185"
        path.parent.mkdir(parents=True)
        trace.write(path, "MSEED", reclen=512)
    for analyst in (sara, Analyst(results, "Reza", waveforms=[str(results.parent / "sds")])):
        header, samples = analyst.traces(event, "CI.CLC")
        assert [(each["channel"], each["row"]) for each in header["traces"]] == [
            ("HHE", 2),
            ("HHN", 1),
            ("HHZ", 0),
        ]
        vertical = header["traces"][-1]
        counts = stream.select(component="Z")[0].slice(obspy.UTCDateTime(vertical["start_ms"] / 1000)).data
        counts = counts[: vertical["count"]]
        assert samples[-vertical["count"] :] == pytest.approx(counts - counts.mean(), abs=1)


def test_the_list_is_filtered_and_sorted(made, sara):
    sizes = [each["magnitude"] for each in sara.get("events?order=magnitude&min_magnitude=3")["events"]]
    assert 0 < len(sizes) < len(made[1]) and sizes == sorted(sizes, reverse=True) and sizes[-1] >= 3
    assert sara.get("events")["events"][0]["stations"] < 10
    assert sara.get("events?start=2019/07/05")["count"] == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"kind": "pick", "station": "CI.CLC", "phase": "S", "near_ms": 0, "time_ms": 1.5e12},
            "S before its P",
        ),
        (
            {"kind": "pick", "station": "XX.NONE", "phase": "P", "near_ms": 0, "time_ms": 1.5e12},
            "station file",
        ),
        ({"kind": "remove", "station": "XX.NONE", "phase": "P", "near_ms": 0}, "has no P pick"),
        ({"kind": "depth", "depth_km": 900}, "700"),
        ({"kind": "undo", "revision": 1}, "no analyst"),
    ],
)
def test_a_wrong_change_is_explained_and_stores_nothing(made, sara, change, cause):
    reply = sara.tries(made[1][0], **change)
    assert reply.status_code in (400, 422) and cause in reply.text
    assert sara.get(f"events/{made[1][0]}")["revision"] == 1


def test_everything_needs_the_token(made, sara):
    stranger = TestClient(sara.http.app)
    for path in ("", "api/review/events", f"api/review/events/{made[1][0]}", "fdsnws/event/1/query"):
        assert (stranger.get(path).status_code, sara.http.get(path).status_code) == (401, 200)
    assert stranger.post("api/review/traces", json={}).status_code == 401


def test_cut_takes_confirmed_events_as_labels_and_only_marked_ones_as_noise(recording, made, results):
    sara, (confirmed, noise, rejected, *waiting) = Analyst(results, "Sara"), made[1]
    moved = pick_of(sara.moves(sara.get(f"events/{confirmed}"), "CI.CLC", "P", 0.1), "CI.CLC", "P")
    sara.changes(confirmed, kind="judge", status="confirmed")
    sara.changes(noise, kind="judge", type="not existing")
    sara.changes(rejected, kind="judge", status="rejected")

    def cut(name, **options):
        larzeh.cut(
            recording / "waveforms", results, results.parent / name, length_s=15, noise=False, **options
        )
        return pd.read_csv(results.parent / name / "metadata.csv", parse_dates=["trace_start_time"])

    table = cut("set")
    assert set(zip(table["source_id"], table["trace_category"], strict=True)) == {
        (confirmed, "earthquake"),
        (noise, "noise"),
    }
    assert table.query("trace_category == 'noise'").filter(like="arrival_sample").isna().all(axis=None)
    (row,) = table.query("trace_p_status == 'manual'").itertuples()
    label_ms = 1000 * row.trace_start_time.timestamp() + 10 * row.trace_p_arrival_sample
    assert label_ms == pytest.approx(moved["time_ms"], abs=0.1)
    assert set(cut("all", unreviewed=True)["source_id"]) == {confirmed, noise, *waiting}


def test_a_running_centres_event_is_reviewed_through_its_config(tmp_path):
    write_simulated_stations(STATIONS, tmp_path / "stations.csv")
    config = tmp_path / "centre.yaml"
    config.write_text("name: north\nstations: stations.csv\nstate: state\n")
    centre = Centre(STATIONS, catalogue=Catalogue(tmp_path / "state/catalogue.sqlite"))
    sent = messages([earthquake()])
    play(centre, [each for each in sent if each[0] <= at(20)])
    sara = Analyst(config, "Sara")
    seen = sara.get(f"events/{sara.get('events')['events'][0]['id']}")
    moved = sara.moves(seen, seen["stations"][0]["code"], "P", 0.1)
    assert moved["magnitude"] == seen["magnitude"] and "earlier origin" in moved["magnitude_note"]
    play(centre, [each for each in sent if each[0] > at(20)])
    (event,) = centre.catalogue.events()
    assert event.latitude == moved["latitude"] == pytest.approx(earthquake().latitude, abs=0.05)
    assert "--waveforms" in sara.traces(moved, seen["stations"][0]["code"])[0]["problems"][0]
