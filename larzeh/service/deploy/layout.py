"""Writes a working deployment: a folder for each part, with its config, stations, key and systemd unit."""

import hashlib
import logging
import secrets
import sys
from pathlib import Path

import yaml

from larzeh.errors import UsageError
from larzeh.pickers.registry import load_picker
from larzeh.service.config import load_stations
from larzeh.service.deploy import certificates
from larzeh.service.deploy.bus_servers import write_bus
from larzeh.service.deploy.certificates import Identity
from larzeh.service.deploy.edits import keeping_edits
from larzeh.service.deploy.folders import open_authority, write_identity, write_secret, write_unit
from larzeh.service.deploy.parts import Part, plan_parts
from larzeh.service.deploy.plan import Deployment, save_plan
from larzeh.service.deploy.settings_file import SettingsFile
from larzeh.service.deploy.station_files import StationFiles

log = logging.getLogger(__name__)


def write_deployment(plan: Deployment, output: Path) -> list[Part]:
    """Keys and units that are in `output` stay. So does an edited config, with the new one beside it."""
    stations = load_stations(plan.station_paths)
    plan.check()
    if plan.model:
        load_picker(plan.model)
    settings, station_files = SettingsFile(plan.settings, plan.drill), StationFiles(plan.station_paths)
    parts = plan_parts(plan, stations, settings)
    if output.is_file() or (
        output.is_dir() and any(output.iterdir()) and not (output / "authority").is_dir()
    ):
        raise UsageError(f"{output}: holds other files; name an empty folder, or an earlier deployment's")
    output = output.resolve()
    authority = open_authority(output / "authority")
    with keeping_edits(output):
        for part in parts:
            _write_part(output / part.name, part, plan, settings, station_files, authority)
        write_bus(output, plan, {part.name: part.permissions for part in parts}, authority)
    save_plan(plan, output)
    return parts


def _write_part(
    folder: Path,
    part: Part,
    plan: Deployment,
    settings: SettingsFile,
    station_files: StationFiles,
    authority: Identity,
) -> None:
    if not (folder / "key.pem").exists():
        write_identity(folder, certificates.issue_client(authority, part.name), authority)
    if "picker" in part.config and plan.model_file:
        (folder / plan.model_file.name).write_bytes(plan.model_file.read_bytes())
    for name, content in settings.files.items() if part.role == "centre" else ():
        write_secret(folder / name, content)
    if part.role != "subscriber":
        codes = [code for source in part.config.get("sources", []) for code in source["stations"]]
        part.config["stations"] = station_files.write_share(folder, codes)
        _write_service(folder, part)


def _stamped(body: bytes) -> bytes:
    stamp = hashlib.sha256(body).hexdigest()[:8]
    return f"# From larzeh deploy ({stamp}), which will not replace it once you edit it.\n".encode() + body


def _write_service(folder: Path, part: Part) -> None:
    path = folder / f"{part.role}.yaml"
    body = yaml.safe_dump(part.config, sort_keys=False, allow_unicode=True).encode()
    earlier = path.read_bytes() if path.exists() else _stamped(b"")
    if earlier == _stamped(earlier.partition(b"\n")[2]):
        write_secret(path, _stamped(body))
    else:
        write_secret(path.with_suffix(".yaml.new"), _stamped(body))
        log.warning("%s was edited, so it is kept; compare it with %s.new", path, path.name)
    if part.role == "centre" and not (folder / "operator-token").exists():
        write_secret(folder / "operator-token", f"{secrets.token_urlsafe(24)}\n".encode())
    write_unit(folder, f"{part.role} {part.name}", [sys.executable, "-m", "larzeh", part.role, path.name])
