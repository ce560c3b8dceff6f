"""The last minutes of every sensor's intensity as one array, which a forecast searches in compiled code."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from larzeh.network.alerts.intensity import MIN_INTENSITY
from larzeh.network.messages.station import Shaking
from larzeh.picks import Sensor
from larzeh.signal.compiled import compiled
from larzeh.times import NS
from larzeh.waveforms.stations import Station

KEPT_S = 300
FAULT_REACH_S = 10
"""A node needs some seconds to recognise a fault, so those before its first report are not trusted either."""
RISE = 1.0
"""Intensity over that of the time before it at which a second starts new shaking. A coda does not rise so."""
_RISE_FROM_S, _RISE_TO_S = 13, 3
_CLEAR = 0.3
_AHEAD_S = 20
_SHIFT_S = 60
_SECOND = np.dtype(
    [(name, "f4") for name in ("intensity", "pga_m_s2", "pgv_m_s", "coverage")]
    + [(name, "?") for name in ("understated", "faulty", "rises")]
)


class StationState(Protocol):
    """What the log asks of the stations' status."""

    @property
    def muted(self) -> set[str]: ...

    def settled_s(self, code: str, from_s: float) -> float | None: ...


class Peak(NamedTuple):
    """The strongest shaking at one station in a span of time."""

    station: Station
    row: int
    second: int
    intensity: float
    pga_m_s2: float
    pgv_m_s: float
    understated: bool
    """The ground may have shaken harder: the sensor clipped, had no horizontal, or was faulty for a time."""
    background: float
    """The intensity just before the span."""
    reported_s: int
    """Up to when the sensor has reported whole seconds."""

    @property
    def stands_out(self) -> bool:
        """Whether it is clearly more than the noise or the coda before it."""
        return self.intensity >= max(self.background, MIN_INTENSITY) + _CLEAR


class ShakingLog:
    """A row is a sensor that has reported shaking. A second that it did not report was quiet, and holds 0."""

    def __init__(self, status: StationState) -> None:
        self.stations: list[Station] = []
        self.places = np.zeros((0, 2))
        self._status = status
        self._rows: dict[Sensor, int] = {}
        self._seconds = np.zeros((0, KEPT_S + _SHIFT_S + _AHEAD_S), _SECOND)
        self._first_s = 0
        self._waiting: list[tuple[Shaking, Station]] = []
        # Compiling must not wait for the first earthquake.
        none, line = np.zeros(0, int), np.zeros((1, _SHIFT_S), _SECOND)
        self.peaks(none, none, self.first_rise(none, none, none), 0)
        _write(line, 0, _RISE_FROM_S, 0.0, 0.0, 0.0, 0.0, False, False, False)

    def add(self, message: Shaking, station: Station) -> None:
        self._waiting.append((message, station))

    def update(self, now_ns: int) -> list[tuple[int, int]]:
        """Enters the messages that were added, and gives the row and the second of each."""
        self._shift(now_ns // NS - KEPT_S)
        waiting, self._waiting = sorted(self._waiting, key=lambda item: item[0].start_ns), []
        entered = []
        for message, station in waiting:
            second = message.start_ns // NS
            if _RISE_FROM_S <= second - self._first_s < self._seconds.shape[1]:
                entered.append((self._enter(message, station, second - self._first_s), second))
        if len(self.places) < len(self.stations):
            self.places = np.array([(station.latitude, station.longitude) for station in self.stations])
        return entered

    def intensity(self, row: int, second: int) -> float:
        """What one second counts for, which is 0 if the sensor was faulty or its station is muted."""
        column = second - self._first_s
        if not 0 <= column < self._seconds.shape[1] or self.stations[row].code in self._status.muted:
            return 0.0
        intensity, _, _, _, _, is_faulty, _ = self._seconds.item(row, column)
        return 0.0 if is_faulty else intensity

    def first_rise(self, rows: Any, start_s: Any, end_s: Any) -> Any:
        """For each row, the first second of its span at which new shaking starts, or else the span's end."""
        return (
            _first_rises(self._seconds, rows, start_s - self._first_s, end_s - self._first_s) + self._first_s
        )

    def peaks(self, rows: Any, start_s: Any, end_s: Any, background_s: int) -> list[Peak]:
        """The peak of each station that shook in its rows' spans, from its most telling sensor."""
        table = _peaks(self._seconds, rows, start_s, end_s, background_s, self._first_s)
        stations, muted = self.stations, self._status.muted
        found = [
            Peak(
                stations[int(row)],
                int(row),
                int(second),
                level,
                pga,
                pgv,
                understated > 0,
                before,
                int(until),
            )
            for row, second, level, pga, pgv, understated, before, until in table.tolist()
            if stations[int(row)].code not in muted
        ]
        found.sort(key=lambda peak: (peak.station.code, peak.intensity - RISE * peak.understated))
        return list({peak.station.code: peak for peak in found}.values())

    def latest(self, now_ns: int, seconds: int) -> dict[str, float]:
        """Each station's highest intensity of the last seconds."""
        rows = np.arange(len(self.stations))
        start_s = np.full(len(rows), now_ns // NS - seconds)
        peaks = self.peaks(rows, start_s, start_s + seconds + _AHEAD_S, 0)
        return {peak.station.code: round(peak.intensity, 1) for peak in peaks}

    def _enter(self, message: Shaking, station: Station, column: int) -> int:
        row = self._row(message.sensor, station)
        # After a gap, a coda would look like new shaking.
        was_heard = self._status.settled_s(station.code, self._first_s + column - _RISE_FROM_S) is not None
        is_faulty = message.fault is not None or station.code in self._status.muted
        peaks = message.intensity, message.acceleration_m_s2, message.velocity_m_s, message.coverage
        is_understated = message.clipped or not message.horizontal
        _write(self._seconds, row, column, *map(float, peaks), is_understated, is_faulty, was_heard)
        return row

    def _row(self, sensor: Sensor, station: Station) -> int:
        row = self._rows.setdefault(sensor, len(self.stations))
        if row == len(self.stations):
            self.stations.append(station)
        if row == len(self._seconds):
            self._seconds = np.concatenate(
                [self._seconds, np.zeros((row + 8, self._seconds.shape[1]), _SECOND)]
            )
        return row

    def _shift(self, first_s: int) -> None:
        step, width = first_s - self._first_s, self._seconds.shape[1]
        if -_SHIFT_S < step < _SHIFT_S:
            return
        kept = self._seconds[:, step:] if 0 < step < width else self._seconds[:, :0]
        self._seconds, self._first_s = np.zeros_like(self._seconds), first_s
        self._seconds[:, : kept.shape[1]] = kept


@compiled
def _write(
    seconds: Any,
    row: int,
    column: int,
    intensity: float,
    pga_m_s2: float,
    pgv_m_s: float,
    coverage: float,
    is_understated: bool,
    is_faulty: bool,
    was_heard: bool,
) -> None:
    line = seconds[row]
    for earlier in range(column - FAULT_REACH_S, column + 1):
        line[earlier].faulty |= is_faulty
    cell, before = line[column], 0.0
    if np.float32(coverage) >= cell.coverage:
        for earlier in range(column - _RISE_FROM_S, column - _RISE_TO_S):
            before = max(before, line[earlier].intensity)
        cell.intensity, cell.pga_m_s2, cell.pgv_m_s, cell.coverage = intensity, pga_m_s2, pgv_m_s, coverage
        cell.understated = is_understated
        cell.rises = intensity >= max(before, MIN_INTENSITY) + RISE and (before > 0 or was_heard)


@compiled
def _first_rises(seconds: Any, rows: Any, starts: Any, ends: Any) -> Any:
    found = ends.copy()
    for i in range(len(rows)):
        for column in range(max(starts[i], 0), min(ends[i], seconds.shape[1])):
            if seconds[rows[i], column].rises:
                found[i] = column
                break
    return found


@compiled
def _peaks(seconds: Any, rows: Any, start_s: Any, end_s: Any, background_s: int, first_s: int) -> Any:
    """Give the numbers of a `Peak` for each row that shook."""
    table, used = np.zeros((len(rows), 8)), 0
    for i in range(len(rows)):
        intensity = pga_m_s2 = pgv_m_s = background = 0.0
        strongest_s = reported_s = 0
        understated = was_faulty = False
        for second in range(
            max(start_s[i] - background_s, first_s), min(end_s[i], first_s + seconds.shape[1])
        ):
            cell = seconds[rows[i], second - first_s]
            if second < start_s[i]:
                background = max(background, cell.intensity)
            elif cell.faulty:
                was_faulty = True
            else:
                if cell.intensity > intensity:
                    intensity, strongest_s, understated = cell.intensity, second, cell.understated
                pga_m_s2, pgv_m_s = max(pga_m_s2, cell.pga_m_s2), max(pgv_m_s, cell.pgv_m_s)
                reported_s = second + 1 if cell.coverage >= 1 else reported_s
        if intensity > 0:
            peak = table[used]
            peak[0], peak[1], peak[2], peak[3], peak[4] = rows[i], strongest_s, intensity, pga_m_s2, pgv_m_s
            peak[5], peak[6], peak[7] = understated or was_faulty, background, reported_s
            used += 1
    return table[:used]
