"""The views of a replay."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from larzeh.network.messages.alert import Alert
from larzeh.pickers.protocol import Curves, CurveSource
from larzeh.picks import Pick, Sensor, station_code
from larzeh.times import NS
from larzeh.waveforms.blocks import Packet
from larzeh.web.host.supervisor import WebServer

if TYPE_CHECKING:
    from larzeh.network.replay import Replay, Step

KEPT_CURVES_NS = 125 * NS
KEPT_DELAYS = 200
STALLED_AFTER_S = 10.0


class ReplayView:
    """The backend of the views while a replay runs, and after it. `speed` None is as fast as it goes."""

    def __init__(self, replay: Replay, speed: float | None) -> None:
        self._replay, self._centre = replay, replay.centre
        self.cancel, self.mute = replay.centre.cancel, replay.centre.mute
        self.lock = replay.centre.catalogue.lock
        self._speed = speed or 0.0
        self._clock = replay.start_ns, time.monotonic()
        self._ended_ns: int | None = None
        self._lock = threading.Lock()
        self._curves: dict[str, deque[Curves]] = defaultdict(deque)
        self._stages: dict[str, deque[float]] = {
            name: deque(maxlen=KEPT_DELAYS) for name in ("onset to pick", "picking", "locating")
        }
        if isinstance(replay.picker, CurveSource):
            replay.picker.on_curves = self._keep_curves

    def on_step(self, step: Step) -> None:
        with self._lock:
            self._clock = step.now_ns, time.monotonic()
            self._stages["picking"].append(step.node_s)
            picks = [message for message in step.messages if isinstance(message, Pick)]
            if picks:
                self._stages["locating"].append(step.centre_s)
            announced = [pick for pick in picks if pick.phase == "P" and pick.status != "withdrawn"]
            self._stages["onset to pick"].extend((pick.declared_ns - pick.time_ns) / NS for pick in announced)

    def end(self) -> None:
        """The data has run out. The clock goes on in real time, so that countdowns finish."""
        with self._lock:
            self._ended_ns, self._speed = self._clock[0], 1.0
            self._clock = self._ended_ns, time.monotonic()

    def wait(self) -> None:
        """Go on serving until Ctrl-C or SIGTERM."""
        self.end()
        print("The replay has ended. The views are still served; Ctrl-C stops them.", file=sys.stderr)
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(1)
        signal.signal(signal.SIGTERM, before)

    def status(self) -> dict[str, Any]:
        with self._lock:
            step_ns, since_s = self._clock[0], time.monotonic() - self._clock[1]
            stages = {name: list(delays_s) for name, delays_s in self._stages.items()}
            speed, ended_ns = self._speed, self._ended_ns
        with self._centre.catalogue.lock:
            stations, problems = self._centre.station_status(), self._centre.problems()
        if ended_ns is None and since_s > STALLED_AFTER_S:
            problems.append(f"the replay has had no data for {since_s:.0f} s")
        settings, heard_s = self._centre.settings, 0.0 if ended_ns else round(since_s * speed, 2)
        return {
            "now_ns": step_ns + round(since_s * speed * NS),
            "speed": speed,
            "exercise": True,
            "ended_ns": ended_ns,
            "problems": problems,
            "min_stations": 0 if ended_ns else settings.policy.min_stations,
            "warnings": self._replay.node.problems(),
            "stations": stations,
            "sites": [site._asdict() for site in settings.sites],
            "stages": stages,
            "centres": [{"name": settings.name, "cluster": None, "role": "active", "heard_s": heard_s}],
        }

    def waveforms(
        self, code: str, start_ns: int, end_ns: int
    ) -> tuple[list[Packet], list[Curves], list[Pick]]:
        with self._lock:
            curves = list(self._curves.get(code, ()))
            end_ns = min(end_ns, self._clock[0])
        picks = self._centre.catalogue.picks(start_ns, end_ns)
        mine = [pick for pick in picks if self._code(pick.sensor) == code]
        return self._replay.read(code, start_ns, end_ns), curves, mine

    def _code(self, sensor: Sensor) -> str:
        """The station's code as the station file spells it."""
        known = self._centre.stations.at(station_code(sensor))
        return known.code if known else ""

    def _keep_curves(self, curves: Curves) -> None:
        with self._lock:
            kept = self._curves[self._code(curves.sensor)]
            kept.append(curves)
            while curves.start_ns - kept[0].start_ns > KEPT_CURVES_NS:
                kept.popleft()


@contextmanager
def serving(
    replay: Replay, port: int, host: str, speed: float | None, on_ready: Callable[[str], None] | None
) -> Iterator[ReplayView]:
    """Serve a replay's views. Give each step to `on_step`, and call `wait` after the last."""
    view, centre = ReplayView(replay, speed), replay.centre
    path, stations = centre.catalogue.path, centre.stations
    with WebServer(
        view, catalogue=path, port=port, host=host, travel=centre.travel, stations=stations
    ) as web:
        unsubscribe = replay.bus.subscribe(web.publish, Alert)
        try:
            web.wait_until_ready()
            print(f"Public view:   {web.url}\nOperator view: {web.operator_url}", file=sys.stderr)
            if on_ready:
                on_ready(web.url)
            yield view
        finally:
            unsubscribe()
