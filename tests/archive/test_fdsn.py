"""ObsPy's client against a small FDSN service on this machine."""

import io
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import obspy
import pytest
from obspy.core.inventory import Inventory, Network, Station

DAYS = ("--start", "2020-12-31", "--end", "2021-01-02")


class Service(BaseHTTPRequestHandler):
    def do_GET(self):
        query, body = dict(parse_qsl(urlsplit(self.path).query)), io.BytesIO()
        fault = self.server.faults.get(query["station"])
        if fault == "silent":
            return time.sleep(1)
        self.server.asked.append(time.monotonic())
        seconds = obspy.UTCDateTime(query["endtime"]) - obspy.UTCDateTime(query["starttime"])
        is_data = "/dataselect/" in self.path
        if is_data and fault in ("too many", "broken"):
            del self.server.faults[query["station"]]
        if is_data and (fault == "too many" or (fault == "too large" and seconds > 20_000)):
            self.send_response(429 if fault == "too many" else 413)
            self.send_header("Retry-After", "1")
            return self.end_headers()
        stream = self.server.stream.select(station=query["station"])
        stream = stream.slice(obspy.UTCDateTime(query["starttime"]), obspy.UTCDateTime(query["endtime"]))
        if fault == "page":
            body.write(b"<html>Down for maintenance</html>")
        elif stream and "/station/" in self.path:
            stations = [Station(code, 0, 0, 0) for code in {trace.stats.station for trace in stream}]
            Inventory([Network("BW", stations)]).write(body, "STATIONXML")
        elif stream:
            stream.write(body, "MSEED")
        self.send_response(503 if fault == "busy" else 200 if body.tell() else 204)
        self.end_headers()
        self.wfile.write(body.getvalue()[: -5000 if is_data and fault == "broken" else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def service(sds, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("larzeh.archive.inputs.fdsn.RETRY_WAITS_S", (0,))
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.stream, server.faults, server.asked = sds.stream, {}, []
        server.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_service_gives_the_picks_of_the_files(pick, sds, service):
    done = pick(service.address, "--select", "BW.*", *DAYS)
    assert (done.status, done.text) == (0, pick(sds.root).text)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["busy", "page"])
def test_a_failed_request_is_named_and_only_it_is_repeated(pick, sds, service, fault):
    call = (service.address, "--select", "BW.A,BW.B", *DAYS, "-o", "picks.csv")
    service.faults["B"] = fault
    done = pick(*call)
    assert done.status == 1 and "could not use BW.B on 2020-12-31" in done.account
    service.faults.clear()
    assert "resumed: 2 of 4" in pick(*call).account
    assert Path("picks.csv").read_text() == pick(sds.root, "--select", "A,B").text


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["too large", "too many", "broken"])
def test_a_request_is_split_or_made_again_as_the_service_needs(pick, sds, service, fault):
    service.faults["A"] = fault
    done = pick(service.address, "--select", "BW.A", *DAYS)
    assert (done.status, done.text) == (0, pick(sds.root, "--select", "A").text)
    if fault == "too many":
        assert service.asked[-1] - service.asked[0] >= 1


def test_a_silent_host_meets_a_deadline(pick, service, monkeypatch):
    monkeypatch.setattr("larzeh.archive.inputs.fdsn.TIMEOUT_S", 0.1)
    service.faults["A"] = "silent"
    done = pick(service.address, "--select", "BW.A", *DAYS)
    assert done.status == 1 and "no answer" in done.account


def test_no_data_and_no_selection_are_explained(pick, service):
    assert "no data at the selected times" in pick(service.address, "--select", "BW.E", *DAYS).account
    done = pick(service.address)
    assert done.status == 2 and "say what to fetch" in done.account
