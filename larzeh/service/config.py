"""The typed configs of nodes and centres. Paths in a config are relative to its folder."""

# ruff: noqa: RUF012 (pydantic copies mutable defaults)

import glob
import hashlib
import ipaddress
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from larzeh.errors import InputError, UsageError
from larzeh.pickers.config import PickerConfig
from larzeh.picks import station_pattern
from larzeh.tables.config import read_config
from larzeh.tables.schema import (
    LISTED,
    LOWER_CASE,
    File,
    Number,
    Place,
    Positive,
    Section,
    Whole,
    plain_key,
    plain_keys,
    validated,
)
from larzeh.tables.text import read_text
from larzeh.waveforms.channels import parse_components
from larzeh.waveforms.stations import Stations, read_stations

if TYPE_CHECKING:
    from larzeh.network.settings import Settings

VERSION = 1
SEEDLINK_PORT = 18000
NATS_PORT = 4222
CATALOGUE = "catalogue.sqlite"
ARCHIVE_DAYS, ARCHIVE_GB = 30, 20.0
_SELECTOR = re.compile(
    r"(?:(\*?\.|[A-Z0-9?]{1,2}\.|--\.?|\d\d|[A-Z0-9?]{1,2}(?=[A-Z?][A-Z0-9?*]{2})))?"
    r"([A-Z?*][A-Z0-9?*]{1,2}|\*)(\.[DECOTL])?"
)
_CODE = re.compile(r"[A-Z0-9-]{1,8}\.[A-Z0-9-]{1,8}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def host_and_port(address: str, default_port: int, schemes: Sequence[str] = ()) -> tuple[str, int]:
    """The parts of HOST[:PORT]. Errors leave the address out, in case it holds a password."""
    scheme, _, rest = address.strip().rpartition("://")
    if "@" in rest:
        raise ValueError("an address cannot hold a user or password; give them under their own keys")
    try:
        parts = urlsplit(f"//{rest}")
        host, port = parts.hostname, default_port if parts.port is None else parts.port
    except ValueError:
        host, port = None, 0
    if not host or not port or not re.fullmatch(r"[\w.:-]+", host, re.ASCII) or parts.path.strip("/"):
        raise ValueError(f"write an address as HOST:PORT, such as example.org:{default_port}")
    if scheme and scheme.lower() not in schemes:
        raise ValueError(f"write an address as HOST:PORT, without {scheme[:12]}://")
    return host, port


def checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}", name):
        raise ValueError("a name is up to 48 ASCII letters, digits, - and _")
    return name


def _seedlink_address(address: str) -> str:
    host_and_port(address, SEEDLINK_PORT, ["seedlink"])
    return address


def _bus_address(address: str) -> str:
    host_and_port(address, NATS_PORT, ["nats", "tls"])
    return address


def _selector(text: str) -> str:
    """In SeedLink's own spelling. A v4 server takes any other without a word, and then sends nothing."""
    sign, pattern = "!" * text.startswith("!"), text.upper().removeprefix("!")
    if re.fullmatch(r"[A-Z0-9?*-]{0,8}(_[A-Z0-9?*]{1,8}){3}(\.[23?*].?)?", pattern):
        return sign + pattern
    if pattern == "D" or (sign and re.fullmatch("[ECOTL]", pattern)):  # A type of record, on any channel.
        pattern = f"???.{pattern}"
    if parts := _SELECTOR.fullmatch(re.sub(r"^(.)_(.)_(.)$", r"\1\2\3", pattern)):
        location, channel, kind = parts.groups("")
        head, _, tail = channel.partition("*")
        channel = head.ljust(3 - len(tail), "?") + tail
        location = {".": "--", "??": "", "??.": "", "*.": ""}.get(location, location).removesuffix(".")
        if len(channel) == 3 and "*" not in channel and (sign or kind in ("", ".D")):
            return sign + location + channel + kind.removesuffix(".D")
    raise ValueError("write a channel as HH?, or with its location as 00HH?")


Name = Annotated[str, AfterValidator(checked_name)]
Port = Annotated[int, Field(ge=0, le=65535)]
Patterns = Annotated[list[str], LISTED]
Places = Annotated[list[Place], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
SeedLinkAddress = Annotated[str, AfterValidator(_seedlink_address)]


class _Login(Section):
    user: str | None = None
    password: SecretStr | None = None
    password_file: File | None = None

    def secret(self) -> str | None:
        return _secret(self.password, self.password_file)


def _secret(value: SecretStr | None, file: Path | None) -> str | None:
    if file:
        return read_text(file, 4096).strip()
    return value.get_secret_value() if value else None


class BusConfig(_Login):
    servers: Annotated[list[Annotated[str, AfterValidator(_bus_address)]], LISTED, Field(min_length=1)] = [
        f"127.0.0.1:{NATS_PORT}"
    ]
    ca: File | None = None
    certificate: File | None = None
    key: File | None = None
    timeout_s: Positive = 4.0
    insecure: bool = False

    @property
    def tls(self) -> bool:
        return bool(self.ca or self.certificate or any(s.lower().startswith("tls:") for s in self.servers))

    @property
    def addresses(self) -> list[tuple[str, int]]:
        return [host_and_port(server, NATS_PORT, ["nats", "tls"]) for server in self.servers]

    @model_validator(mode="after")
    def _safe(self) -> Self:
        if self.key and not self.certificate:
            raise ValueError("a key needs its certificate")
        remote = [host for host, _ in self.addresses if not is_loopback(host)]
        if remote and not self.insecure and not (self.tls and (self.certificate or self.user)):
            raise ValueError(
                f"{remote[0]} is beyond loopback, so it needs TLS and a credential; "
                "set ca, certificate and key, or insecure: true"
            )
        return self


class SourceConfig(_Login):
    seedlink: SeedLinkAddress | None = None
    backup: Annotated[list[SeedLinkAddress], LISTED] = []
    gateway: Name | None = None
    stations: Patterns = ["*"]
    channels: Annotated[list[Annotated[str, AfterValidator(_selector)]], LISTED] = []
    protocol: Annotated[int, Field(ge=3, le=4)] | None = None
    tls: bool | None = None
    ca: File | None = None
    connect_timeout_s: Positive = 5.0
    idle_timeout_s: Positive | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.seedlink is None) == (self.gateway is None):
            raise ValueError("give either seedlink: HOST:PORT or gateway: NAME")
        if self.ca and self.tls is False:
            raise ValueError("a ca is for TLS; leave out `ca` or `tls: false`")
        return self


class MonitorConfig(Section):
    host: str = "127.0.0.1"
    port: Port
    insecure: bool = False

    @model_validator(mode="after")
    def _safe(self) -> Self:
        if not is_loopback(self.host) and not self.insecure:
            raise ValueError(f"{self.host} is beyond loopback, with no TLS; to allow it, set insecure: true")
        return self


class WebConfig(MonitorConfig):
    port: Port = 8080
    token: SecretStr | None = None
    token_file: File | None = None
    tiles: str | None = None

    def secret(self) -> str | None:
        return _secret(self.token, self.token_file)


class StoreConfig(Section):
    """How a centre makes the JetStream streams, if they are not there yet."""

    days: Annotated[Positive, Field(le=36500)] = 7.0
    picks_mb: Positive = 500.0
    waveforms_mb: Positive = 1000.0
    shaking_mb: Positive = 100.0
    deduplication_s: Annotated[Positive, Field(ge=0.1)] = 120.0
    replicas: Annotated[int, Field(ge=1, le=5)] = 1


class ArchiveConfig(Section):
    folder: Place
    days: Annotated[Whole, Field(ge=1, le=36500)] = ARCHIVE_DAYS
    gb: Positive = ARCHIVE_GB


class ServiceConfig(Section):
    version: int = VERSION
    name: Name
    stations: Annotated[Places, Field(min_length=1)]
    state: Place | None = None
    bus: BusConfig = BusConfig()
    monitor: MonitorConfig | None = None
    drill: bool = False
    max_future_s: Positive = 10.0

    @property
    def state_folder(self) -> Path:
        return self.state or Path("state", self.name)


class NodeConfig(ServiceConfig):
    sources: Annotated[list[SourceConfig], LISTED, Field(min_length=1)]
    send: Annotated[Literal["picks", "waveforms"], LOWER_CASE] = "picks"
    picker: PickerConfig = PickerConfig()
    components: Annotated[str | dict[str, str], AfterValidator(parse_components)] | None = None
    onsite_cm: Positive | None = None
    spool_mb: Positive = 256.0
    resume_s: Positive = 3600.0
    buffer_s: Annotated[Number, Field(ge=0, le=3600)] = 120.0
    batch_s: Annotated[Number, Field(ge=0, le=1)] | None = None
    archive: Annotated[
        ArchiveConfig | None, BeforeValidator(lambda v: {"folder": v} if isinstance(v, str) else v)
    ] = None

    @model_validator(mode="after")
    def _gateways_read_seedlink(self) -> Self:
        if self.send == "waveforms" and any(source.gateway for source in self.sources):
            raise ValueError("a gateway cannot read another gateway; set send: picks")
        if self.send == "waveforms" and self.archive:
            raise ValueError("a gateway keeps no archive; give that to the node that picks for it")
        return self


class CentreConfig(ServiceConfig):
    cluster: Patterns = ["*"]
    clock: Annotated[Literal["wall", "data"], LOWER_CASE] | None = None
    store: StoreConfig = StoreConfig()
    web: WebConfig | None = None
    standby_s: Positive = 3.0
    page_after_s: Positive = 30.0
    keep_days: Positive | None = None
    archives: Places = []
    warning: Annotated[dict[str, Any], BeforeValidator(plain_keys)] = {}

    @model_validator(mode="after")
    def _real_alerts_need_a_real_clock(self) -> Self:
        if self.clock == "data" and not self.drill:
            raise ValueError("clock: data would raise alerts for old earthquakes; it needs drill: true")
        return self

    def settings(self, source: Path) -> "Settings":
        from larzeh.network.settings import Settings  # A node has no use for the centre's code.

        if reserved := sorted({"name", "exercise"} & self.warning.keys()):
            raise UsageError(f"{source}: warning: leave out {reserved[0]}; name and drill go at the top")
        values = {**self.warning, "name": self.name, "exercise": self.drill}
        if self.bus.ca and not values.get("sender"):
            # All the centres of one deployment must send under one name, and they share its authority.
            authority = "".join(read_text(self.bus.ca).split())
            values["sender"] = f"larzeh@{hashlib.sha256(authority.encode()).hexdigest()[:16]}"
        return Settings.from_mapping(values, source, under="warning")


Config = TypeVar("Config", NodeConfig, CentreConfig)


def load_config(kind: type[Config], path: Path) -> Config:
    values = read_config(path)
    version = values.get("version", VERSION)
    if isinstance(version, int) and version > VERSION:
        raise UsageError(f"{path}: config version {version} is newer than {VERSION}; upgrade Larzeh")
    if kind is CentreConfig:
        from larzeh.network.settings import KEYS

        if misplaced := sorted(set(map(plain_key, values)) & set(KEYS) - {"name", "exercise"}):
            raise UsageError(f"{path}: {misplaced[0]} belongs under warning:; indent it there")
    config = validated(kind, values, path.resolve() if path.is_symlink() else path)
    return config.model_copy(update={"state": path.resolve().parent / config.state_folder})


def is_config(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml", ".json") and not path.is_dir()


def find_catalogue(path: Path) -> Path:
    """The catalogue that a path stands for: itself, or that of a folder or of a centre's config."""
    if not is_config(path):
        from larzeh.cataloguing.folder import find_store

        return find_store(path)
    state = plain_keys(read_config(path)).get("state")
    if isinstance(state, str):  # A backup needs none of the certificates that the config names.
        return path.resolve().parent / Path(state).expanduser() / CATALOGUE
    return load_config(CentreConfig, path).state_folder / CATALOGUE


def find_archives(path: Path) -> list[Path]:
    """The SDS folders on this machine that a centre's config names under `archives`."""
    given = plain_keys(read_config(path)).get("archives") or []
    patterns = [str(Path(str(each)).expanduser()) for each in (given if isinstance(given, list) else [given])]
    folder = path.resolve().parent
    found = (folder / each for pattern in patterns for each in sorted(glob.glob(pattern, root_dir=folder)))  # noqa: PTH207
    return [each.resolve() for each in found if each.is_dir()]


def load_stations(paths: Sequence[Path]) -> Stations:
    try:
        return read_stations(paths)
    except InputError as error:
        raise UsageError(str(error)) from error


def is_selected(code: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(code.upper(), station_pattern(typed)) for typed in patterns)


def select_codes(stations: Stations, patterns: Sequence[str]) -> list[str]:
    """The NET.STA codes that match any pattern. Each pattern must match one."""
    known = {station.code.upper() for station in stations}
    chosen: set[str] = set()
    for typed in patterns:
        pattern = station_pattern(typed)
        matches = {pattern} if pattern in known else {code for code in known if fnmatchcase(code, pattern)}
        if not matches:
            raise UsageError(f"{typed}: no such station in the station file; write NET.STA, or NET.* for all")
        chosen |= matches
    if not chosen:
        raise UsageError("a list of stations is empty; name some, or leave the key out for all")
    for code in chosen:
        if not _CODE.fullmatch(code):
            raise UsageError(
                f"station {code!r} needs a network and a station code, each of up to 8 letters and digits; "
                "correct the station file"
            )
    return sorted(chosen)
