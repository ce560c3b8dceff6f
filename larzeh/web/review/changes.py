"""An analyst's changes. Each is small and applies to the newest revision, so two people lose nothing."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from larzeh.errors import InputError
from larzeh.picks import Phase, Pick, Polarity, Sensor
from larzeh.seismology.records import NOISE, Earthquake
from larzeh.times import NS, iso
from larzeh.waveforms.channels import EARLIEST_NS, LATEST_NS
from larzeh.web.live.decimation import MS

TYPES = (
    "earthquake", "quarry blast", "mining explosion", "explosion", "induced or triggered event", "rock burst",
    "mine collapse", "landslide", "ice quake", "volcanic eruption", "sonic boom", "other event", NOISE,
)  # fmt: skip

Milliseconds = Annotated[float, Field(gt=EARLIEST_NS / MS, lt=LATEST_NS / MS)]


def to_ns(time_ms: float) -> int:
    return round(time_ms * 1000) * 1000


@dataclass(frozen=True)
class Work:
    """The part of an event that an analyst decides. Its origin and magnitude follow from it."""

    picks: tuple[tuple[str, Pick], ...]
    """Each after its station's code."""
    depth_km: float | None = None
    status: str = "edited"
    type: str = TYPES[0]

    @classmethod
    def of(cls, earthquake: Earthquake) -> "Work":
        origin, revision = earthquake.origin, earthquake.revision
        assert revision is not None
        picks = sorted(((each.station, each.fitted) for each in earthquake.phases), key=_pick_order)
        depth_km = origin.depth_km if origin.depth_fixed else None
        return cls(tuple(picks), depth_km, revision.status, revision.type)

    def with_picks(self, picks: set[tuple[str, Pick]]) -> "Work":
        return replace(self, picks=tuple(sorted(picks, key=_pick_order)))


def _pick_order(listed: tuple[str, Pick]) -> tuple[int, str, str]:
    return listed[1].time_ns, listed[0], listed[1].phase


class _Change(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _PickChange(_Change):
    station: str = Field(max_length=40)
    phase: Phase
    near_ms: Milliseconds = Field(description="Of two picks of a phase, the nearer to this time is meant")

    def target(self, work: Work) -> Pick | None:
        own = [pick for code, pick in work.picks if code == self.station and pick.phase == self.phase]
        return min(own, key=lambda pick: abs(pick.time_ns - to_ns(self.near_ms)), default=None)

    def missing(self) -> InputError:
        return InputError(f"{self.station} has no {self.phase} pick")


class SetPick(_PickChange):
    """Adds a pick, or changes the fields that are given. Either way the pick is then the analyst's."""

    kind: Literal["pick"] = "pick"
    time_ms: Milliseconds | None = None
    sensor: str | None = Field(None, pattern=r"^[^.]*(\.[^.]*){3}$", max_length=60)
    polarity: Polarity | None = None
    uncertainty_s: float | None = Field(None, gt=0, le=10)

    def apply(self, work: Work, author: str) -> tuple[Work, str]:
        old, given = (
            self.target(work),
            self.model_dump(include={"polarity", "uncertainty_s"}, exclude_unset=True),
        )
        if old is None and self.time_ms is None:
            raise self.missing()
        time_ns = old.time_ns if old and self.time_ms is None else to_ns(self.time_ms or 0)
        network, _, station = self.station.partition(".")
        sensor = old.sensor if old else Sensor(network, station, "", "")
        sensor = Sensor(*self.sensor.split(".")) if self.sensor else sensor
        new = Pick(sensor, self.phase, time_ns, time_ns, "", mode="manual", author=author)
        if old:
            # A picker's uncertainty is that of its own time.
            is_kept = old.mode == "manual" or time_ns == old.time_ns
            kept = {name: getattr(old, name) for name in ("polarity", "branch", "amplitude_m_s")}
            kept["channel_code"] = old.channel_code if sensor == old.sensor else None
            new = replace(new, uncertainty_s=old.uncertainty_s if is_kept else None, **kept)
        new = replace(new, **given)
        picks = {each for each in work.picks if each[1] != old} | {(self.station, new)}
        _require_p_before_s(self.station, picks)
        said = [f"{name.removesuffix('_s')} {value or 'unclear'}" for name, value in given.items()]
        if old is None:
            said.insert(0, f"picked at {iso(time_ns)[11:22]}")
        elif self.time_ms is not None:
            said.insert(
                0, f"moved {(time_ns - old.time_ns) / NS:+.3f} s" if time_ns != old.time_ns else "accepted"
            )
        return work.with_picks(picks), f"{self.station} {self.phase} {', '.join(said)}"


def _require_p_before_s(station: str, picks: set[tuple[str, Pick]]) -> None:
    p_ns, s_ns = ([p.time_ns for code, p in picks if (code, p.phase) == (station, phase)] for phase in "PS")
    if p_ns and s_ns and min(s_ns) <= min(p_ns):
        raise InputError(f"{station} would have its S before its P; move or delete the other pick first")


class RemovePick(_PickChange):
    kind: Literal["remove"]

    def apply(self, work: Work, author: str) -> tuple[Work, str]:
        if (old := self.target(work)) is None:
            raise self.missing()
        return work.with_picks(
            set(work.picks) - {(self.station, old)}
        ), f"{self.station} {self.phase} deleted"


class FixDepth(_Change):
    kind: Literal["depth"]
    depth_km: float | None = Field(ge=-9, le=700)

    def apply(self, work: Work, author: str) -> tuple[Work, str]:
        said = "depth freed" if self.depth_km is None else f"depth fixed at {self.depth_km:g} km"
        return replace(work, depth_km=self.depth_km), said


class Judge(_Change):
    """Gives a status, a type, or both. Noise is always rejected, and any other verdict ends that type."""

    kind: Literal["judge"]
    status: Literal["confirmed", "rejected"] | None = None
    type: Literal[TYPES] | None = None  # type: ignore[valid-type]

    def apply(self, work: Work, author: str) -> tuple[Work, str]:
        kind = self.type or (TYPES[0] if work.type == NOISE else work.type)
        status = "rejected" if kind == NOISE else self.status or work.status
        said = f"{status} as {kind}" if self.status or kind == NOISE else f"type set to {kind}"
        return replace(work, status=status, type=kind), said.replace(NOISE, "noise").removesuffix(
            f" as {TYPES[0]}"
        )


class Undo(_Change):
    kind: Literal["undo"]
    revision: int


Change = Annotated[SetPick | RemovePick | FixDepth | Judge | Undo, Field(discriminator="kind")]


def undone(now: Work, before: Work, after: Work) -> Work:
    """Take back the step from `before` to `after`, and keep all that was done since."""
    added, removed = set(after.picks) - set(before.picks), set(before.picks) - set(after.picks)
    touched = {(code, pick.phase) for code, pick in added | removed}
    is_overtaken = any((code, pick.phase) in touched for code, pick in set(now.picks) ^ set(after.picks))
    fields = [
        name for name in ("depth_km", "status", "type") if getattr(before, name) != getattr(after, name)
    ]
    if after.status == "edited" and "status" in fields:  # Any change does that, and the later ones stand.
        fields.remove("status")
    if is_overtaken or any(getattr(now, name) != getattr(after, name) for name in fields):
        raise InputError("that has been changed again since; undo the later change first")
    now = now.with_picks(set(now.picks) - added | removed)
    return replace(now, **{name: getattr(before, name) for name in fields})
