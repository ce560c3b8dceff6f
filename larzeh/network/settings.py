"""The settings of a centre, with one set of defaults for any network, and how they are read from a config."""

# ruff: noqa: RUF012 (pydantic copies mutable defaults)

import hashlib
import math
import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, ConfigDict, ValidationInfo, WrapValidator

from larzeh.errors import LarzehError, UsageError
from larzeh.network import locating, magnitude
from larzeh.network.alerts.config import DestinationConfig, Label
from larzeh.network.alerts.destinations import Destination
from larzeh.network.alerts.forecast import Site
from larzeh.network.alerts.policy import Policy
from larzeh.network.alerts.sites import MAX_SITES, read_sites
from larzeh.network.association.thresholds import MIN_P_STATIONS, Thresholds
from larzeh.network.locating.octree import OctreeLocator
from larzeh.network.magnitude import Relation
from larzeh.network.plugin_options import Choice, make_plugin
from larzeh.seismology.magnitudes import ATTENUATION_RANGES, Attenuation
from larzeh.seismology.travel_times import DEFAULT_LAYERS, Layer, TravelTimes
from larzeh.seismology.velocity_model import layer_of, model_of, read_layers
from larzeh.tables.schema import (
    LOWER_CASE,
    Number,
    Section,
    between,
    folder_of,
    plain_keys,
    section_of,
    validated,
)

_POLICY_RANGES = {
    "min_stations": (MIN_P_STATIONS, 20),
    "min_magnitude": (-3, 10),
    "max_uncertainty_km": (0.1, 10_000),
    "max_age_s": (1, 600),
    "shaking_intensity": (2, 10),
}


@dataclass(frozen=True)
class Settings:
    """What a centre or a replay goes by. `from_mapping` reads the keys of a settings file."""

    name: str = "larzeh"
    exercise: bool = False
    policy: Policy = field(default_factory=Policy)
    sites: tuple[Site, ...] = ()
    velocity_model: tuple[Layer, ...] = DEFAULT_LAYERS
    locator: Choice = field(default=Choice("octree"))
    magnitude: Choice = field(default=Choice("kuyuk-allen"))
    onsite_cm: float | None = None
    receivers: tuple[Destination, ...] = ()
    sender: str | None = None
    """The name in CAP messages, which no other network in the world may have."""
    association: Thresholds = field(default_factory=Thresholds)
    attenuation: Attenuation = field(default_factory=Attenuation)

    @classmethod
    def from_mapping(
        cls, values: Mapping[str, Any], source: Path | None = None, under: str = ""
    ) -> "Settings":
        """Settings as a config gives them. Paths in it are relative to the folder of the file `source`."""
        given: Any = validated(_Given, values, source, under)
        chosen = {key: getattr(given, key) for key in given.model_fields_set - {"receivers"}}
        settings = cls(**chosen)
        sender = settings.sender or _usual_sender(settings.name)
        site_names = [site.name for site in settings.sites]
        where = f"{source}: " * bool(source) + f"{under}." * bool(under) + "receivers"
        destinations = []
        for number, entry in enumerate(given.receivers, 1):
            try:
                destinations += entry.make(number, site_names, sender)
            except LarzehError as error:
                raise UsageError(f"{where}[{number}]: {error}") from error
        if len({each.name for each in destinations}) < len(destinations):
            raise UsageError(f"{where}: two have the same name; give each its own")
        return replace(settings, receivers=tuple(destinations), sender=sender)

    def make_locator(self, travel: TravelTimes) -> locating.Locator | OctreeLocator:
        return make_plugin("locator", locating.ENTRY_POINT_GROUP, locating.LOCATORS, self.locator, travel)

    def make_relation(self) -> Relation:
        group = magnitude.ENTRY_POINT_GROUP
        return make_plugin("magnitude relation", group, magnitude.RELATIONS, self.magnitude)


KEYS = tuple(setting.name for setting in fields(Settings))


def _usual_sender(name: str) -> str:
    """A name that is an address stands as it is. Any other is made unique by a hash of this machine."""
    if "@" in name or ("." in name and " " not in name):
        return name
    machine = socket.gethostname()
    with suppress(OSError):
        machine += Path("/etc/machine-id").read_text()
    return f"{name}@{hashlib.sha256(f'larzeh {machine}'.encode()).hexdigest()[:16]}"


def _or_file(read: Any) -> WrapValidator:
    """Lets a table's path stand in place of a list."""

    def validate(value: Any, as_list: Any, info: ValidationInfo) -> Any:
        return read(folder_of(info) / value) if isinstance(value, str | Path) else as_list(value)

    return WrapValidator(validate)


class _Site(Section):
    name: Label
    latitude: Annotated[Number, between(-90, 90)]
    longitude: Annotated[Number, between(-180, 360)]
    site_term: Annotated[Number, between(-3, 3)] = 0.0


def _sites(given: list[_Site]) -> tuple[Site, ...]:
    if len(given) > MAX_SITES:
        raise ValueError(f"{len(given)} are more than the {MAX_SITES} that an alert may name; keep fewer")
    return tuple(Site(s.name, s.latitude, math.remainder(s.longitude, 360), s.site_term) for s in given)


class _Layer(Section):
    depth_km: Annotated[Number, between(-10, 1000)]
    vp_km_s: Number
    vs_km_s: Number | None = None
    vp_gradient: Number | None = None
    vs_gradient: Number | None = None


def _layers(given: list[_Layer]) -> tuple[Layer, ...]:
    return model_of([layer_of(**dict(each)) for each in given])


class _Algorithm(Section):
    model_config = ConfigDict(extra="allow")

    name: Annotated[Label, LOWER_CASE]


_Chosen = Annotated[
    _Algorithm,
    BeforeValidator(lambda value: {"name": value} if isinstance(value, str) else value),
    AfterValidator(lambda given: Choice(given.name, given.model_extra)),
]
_Policy: Any = section_of(Policy, _POLICY_RANGES)
_THRESHOLD_RANGES = {"*": (1e-6, 10_000), "detection": (0.1, 0.99)} | dict.fromkeys(
    ("event_odds", "aftershock_odds", "distant_odds", "declare_odds", "withdraw_odds"), (-100, 100)
)


def _only_thresholds(given: Any) -> Any:
    names = [each.name for each in fields(Thresholds)]
    for key in plain_keys(given) if isinstance(given, Mapping) else ():
        if key not in names:
            raise ValueError(
                f"delete {key[:60]!r}, which is no setting of the associator; it has {', '.join(names)}"
            )
    return given


_Thresholds: Any = Annotated[section_of(Thresholds, _THRESHOLD_RANGES), BeforeValidator(_only_thresholds)]
_Attenuation: Any = section_of(Attenuation, ATTENUATION_RANGES)
_UNSET: Any = None


class _Given(Section):
    """The keys of `Settings`, which holds their defaults."""

    name: Label = _UNSET
    exercise: bool = _UNSET
    policy: _Policy = _UNSET
    sites: Annotated[list[_Site], AfterValidator(_sites), _or_file(read_sites)] = _UNSET
    velocity_model: Annotated[list[_Layer], AfterValidator(_layers), _or_file(read_layers)] = _UNSET
    locator: _Chosen = _UNSET
    magnitude: _Chosen = _UNSET
    onsite_cm: Annotated[Number, between(1e-6, 100)] = _UNSET
    receivers: list[DestinationConfig] = []
    sender: Label = _UNSET
    association: _Thresholds = _UNSET
    attenuation: _Attenuation = _UNSET
