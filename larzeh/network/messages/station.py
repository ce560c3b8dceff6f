"""What a node reports about its stations, beside picks."""

from __future__ import annotations

from dataclasses import dataclass

from larzeh.network.messages.fields import require
from larzeh.picks import Pick, Sensor, station_code
from larzeh.times import NS

MOTION_STEP_S = 0.1
FAULTS = ("flat", "calibration", "periodic", "clock", "gain")
"""What a node may find wrong with a sensor, worst first. A newer node may name others."""


@dataclass(frozen=True, slots=True)
class Motion:
    """Vertical ground motion since a P pick. Each message replaces the shorter ones before it.

    The peaks are absent for a sensor without a gain; the shape of the wave needs none.
    """

    sensor: Sensor
    pick_id: str
    onset_ns: int
    window_s: float
    snr: float
    """Amplitude above 1 Hz after the onset, over that before it."""
    frequency_hz: float | None = None
    spike: bool = False
    clipped: bool = False
    displacements_m: tuple[float, ...] = ()
    """The peak so far, every MOTION_STEP_S, so that a centre can stop at the S wave."""
    noise_m: float | None = None
    highpass_hz: float | None = None
    velocity_m_s: float | None = None
    acceleration_m_s2: float | None = None
    rise_s: float = 0.0
    """How long a strong wave took to stand clear of the noise. The pick may be that much early."""
    artefact: str | None = None
    """`oscillation`, `pulse` or `step` if the wave has a shape that the ground never makes, or the
    sensor's fault. The longest window has the last word."""
    undecided: bool = False
    """The wave is still too short or too weak to show that it is no artefact."""

    def __post_init__(self) -> None:
        require(0 < self.window_s <= 60, "window_s must be above 0 and at most 60")
        require(min((self.snr, self.rise_s, *self.displacements_m)) >= 0, "amplitudes cannot be negative")


@dataclass(frozen=True, slots=True)
class Shaking:
    """One sensor's peaks in the second of data from `start_ns`. It is sent while they are above the noise.

    Each peak is that of the larger horizontal, or of the vertical where no horizontal is heard. A second
    in which the shaking grows is sent early and again when it is whole: the higher `coverage` replaces.
    """

    sensor: Sensor
    start_ns: int
    acceleration_m_s2: float
    velocity_m_s: float
    intensity: float
    """Modified Mercalli, from this second's velocity."""
    wood_anderson_m: float = 0.0
    """Ground displacement as a Wood-Anderson seismometer with a gain of 1 shows it."""
    displacement_m: float = 0.0
    """Ground displacement at periods up to 6 s. 0 if the sensor does not record them."""
    wood_anderson_noise_m: float = 0.0
    displacement_noise_m: float = 0.0
    """The usual peaks of a quiet second."""
    coverage: float = 1.0
    """The share of the second, on three components, that had arrived. 1 once the horizontals are whole."""
    horizontal: bool = True
    clipped: bool = False
    fault: str | None = None
    """Why the peaks may not be the ground's. Such a message must not count towards an alert."""
    wood_anderson_horizontals_m: tuple[float, float] | None = None
    """The peak of each of two horizontals, always in one order. 0 for one that was quiet."""

    def __post_init__(self) -> None:
        peaks = self.acceleration_m_s2, self.velocity_m_s, self.wood_anderson_m, self.displacement_m
        noise = self.wood_anderson_noise_m, self.displacement_noise_m
        require(
            min(*peaks, *noise, *self.wood_anderson_horizontals_m or ()) >= 0, "amplitudes cannot be negative"
        )
        require(0 < self.coverage <= 1, "coverage must be above 0 and at most 1")
        require(0 <= self.intensity <= 12, "intensity must be from 0 to 12")

    @property
    def time_ns(self) -> int:
        """A time that the sensor's data had reached when this was sent."""
        return self.start_ns + round(self.coverage * NS)


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """A station is heard up to `heard_ns`, and has announced its picks from `since_ns` to `settled_ns`."""

    network: str
    station: str
    heard_ns: int
    since_ns: int
    settled_ns: int
    gaps: int = 0
    spooled: int = 0
    fault: str | None = None
    """One of FAULTS if the station has no sound sensor."""
    fault_detail: str | None = None
    """What is wrong, in words for the operator. It also tells of a faulty sensor beside a sound one."""
    at_floor: bool | None = None
    """True if it records nothing but its digitiser's noise, as it would with the sensor unplugged."""

    @property
    def is_witness(self) -> bool:
        """Whether its having no pick is evidence that the ground was still."""
        return self.fault is None and not self.at_floor

    @property
    def has_sound_picks(self) -> bool:
        """Whether its picks can be used. A wrong gain spoils only amplitudes, which the node holds back,
        and a flat sensor that makes a pick has come back."""
        return self.fault in (None, "gain", "flat")


@dataclass(frozen=True, slots=True)
class OnsiteWarning:
    """One station's P wave alone was large enough to expect strong shaking there."""

    sensor: Sensor
    onset_ns: int
    issued_ns: int
    displacement_m: float


StationMessage = Pick | Motion | Shaking | Heartbeat | OnsiteWarning


def station_of(message: StationMessage) -> str:
    """NET.STA of the station that a message speaks for."""
    return station_code(message if isinstance(message, Heartbeat) else message.sensor)
