"""What pickers and detectors give back."""

from __future__ import annotations

import pkgutil
import unicodedata
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    import obspy
    import obspy.core.event
    import pandas
    from matplotlib.figure import Figure

Phase = Literal["P", "S"]
Polarity = Literal["up", "down"]
Status = Literal["provisional", "confirmed", "withdrawn"]


class Sensor(NamedTuple):
    """One instrument at a station. `channel` is its code less the component, such as HH."""

    network: str
    station: str
    location: str
    channel: str

    def __str__(self) -> str:
        return ".".join(self)


def plain_code(typed: str) -> str:
    """One spelling for a code, in whatever case or width it was typed."""
    return unicodedata.normalize("NFKC", typed).strip(". ").upper()


def station_pattern(typed: str) -> str:
    """A typed station or pattern as NET.STA in capitals. With no network, it matches any."""
    pattern = typed.upper().replace("_", ".")
    return pattern if "." in pattern else f"*.{pattern}"


def station_code(source: Any) -> str:
    """NET.STA in capitals, of anything with a `network` and a `station`."""
    return f"{source.network}.{source.station}".upper()


@dataclass(frozen=True, slots=True)
class Pick:
    """One phase arrival.

    A provisional pick is followed by a confirmed or a withdrawn one with the same `id`; a confirmed
    pick may also come unannounced.

    Attributes:
        sensor: The network, station, location and channel, less its component.
        phase: `P` or `S`.
        time_ns: The arrival, in nanoseconds since 1970. `time` gives it as a date.
        declared_ns: The last sample that had been fed when it was first announced.
        model: The picker's name.
        probability: The height of a network's peak. A classical picker gives none.
        status: `provisional`, `confirmed` or `withdrawn`.
        snr_db: The power after the onset over that before it.
        uncertainty_s: The error that 68% of such picks stay within.
        polarity: The ground's first motion, `up` or `down`, if it is clear.

    Examples:
        >>> pick = larzeh.pick(obspy.read())[0]
        >>> pick.sensor.station, pick.phase, pick.to_obspy().phase_hint
        ('RJOB', 'P', 'P')
    """

    sensor: Sensor
    phase: Phase
    time_ns: int
    declared_ns: int
    """The last sample that the first announcement needed; in a live run, the last that had been fed."""
    model: str
    probability: float | None = None
    status: Status = "confirmed"
    announced_ns: int | None = None
    """The arrival time first announced, if a provisional pick came before this one."""
    snr_db: float | None = None
    uncertainty_s: float | None = None
    """The error of the arrival time is within this for 68% of picks."""
    polarity: Polarity | None = None
    """The first motion of a P wave, or None when it is unclear."""
    amplitude_m_s: float | None = None
    """The peak ground velocity after the pick, if it was measured."""
    branch: str | None = None
    """`g`, `b` or `n`, if a bulletin names the path, as in Pg or Sn."""
    weight: float | None = None
    """A bulletin's weight, from 0 to 1, by which the pick's error is divided. None is 1."""
    channel_code: str | None = field(default=None, compare=False)
    """The whole code of the channel that it was read on, such as HHZ."""
    mode: Literal["manual", "automatic"] | None = None
    author: str | None = None
    public_id: str | None = None
    event_id: str | None = None
    event_type: str | None = None
    """What a bulletin or an analyst says of it and of its event. Larzeh's own picks have none of these."""

    @property
    def id(self) -> str:
        first_ns = self.time_ns if self.announced_ns is None else self.announced_ns
        return f"{self.sensor}.{self.phase}.{first_ns}"

    @property
    def channel(self) -> str:
        """A channel's whole code: the one that it was read on if that is known, or else the vertical's."""
        return self.channel_code or self.sensor.channel + "Z" * (len(self.sensor.channel) == 2)

    @property
    def time(self) -> obspy.UTCDateTime:
        from obspy import UTCDateTime

        return UTCDateTime(ns=self.time_ns)

    def to_obspy(self) -> obspy.core.event.Pick:
        from obspy.core import event

        notes = {"probability": self.probability, "snr_db": self.snr_db}
        return event.Pick(
            time=self.time,
            time_errors=event.QuantityError(uncertainty=self.uncertainty_s),
            waveform_id=event.WaveformStreamID(*self.sensor[:3], self.channel),
            phase_hint=self.phase,
            polarity={"up": "positive", "down": "negative", None: None}[self.polarity],
            evaluation_mode=self.mode or "automatic",
            creation_info=event.CreationInfo(author=self.author or f"larzeh {self.model}"),
            comments=[event.Comment(text=f"{k}={v:.3f}") for k, v in notes.items() if v is not None],
        )


class Picks(list[Pick]):
    """A list of picks that converts to other libraries' forms.

    Examples:
        >>> larzeh.pick(obspy.read()).to_dataframe()["phase"].tolist()
        ['P', 'S']
    """

    def to_dataframe(self) -> pandas.DataFrame:
        import pandas as pd

        table = pd.DataFrame([pick.sensor for pick in self], columns=list(Sensor._fields))
        table["phase"] = [pick.phase for pick in self]
        table["time"] = pd.to_datetime([pick.time_ns for pick in self], unit="ns", utc=True)
        table["probability"] = pd.Series([pick.probability for pick in self], dtype=float)
        table["declared"] = pd.to_datetime([pick.declared_ns for pick in self], unit="ns", utc=True)
        table["model"] = [pick.model for pick in self]
        table["snr_db"] = pd.Series([pick.snr_db for pick in self], dtype=float)
        table["uncertainty_s"] = pd.Series([pick.uncertainty_s for pick in self], dtype=float)
        table["polarity"] = [pick.polarity for pick in self]
        table["amplitude_m_s"] = pd.Series([pick.amplitude_m_s for pick in self], dtype=float)
        return table

    def to_obspy(self) -> list[obspy.core.event.Pick]:
        return [pick.to_obspy() for pick in self]

    def plot(
        self, data: Any, *, rate_hz: float | None = None, station: str | None = None, model: Any = None
    ) -> Figure:
        """Draw one station's picks on the `data` that was picked. By default it is the one with the most.

        A shipped network's curves are drawn too, and so are those of any other `model` that is named.

        Examples:
            >>> figure = larzeh.pick(obspy.read()).plot(obspy.read())
        """
        # Found by name, because all that draws stands above this module.
        return pkgutil.resolve_name("larzeh.archive.annotating:plot")(self, data, rate_hz, station, model)


@dataclass(frozen=True, slots=True)
class Detection:
    """A stretch of time that holds an earthquake."""

    sensor: Sensor
    start_ns: int
    end_ns: int
    probability: float
    model: str
