"""What `--check` finds beyond the config itself: certificates that NATS would refuse, and stale metadata."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from larzeh.errors import UsageError, listed
from larzeh.service.config import ServiceConfig
from larzeh.waveforms.stations import Stations

_RENEW_WITHIN = timedelta(days=60)
_REMEDY = "delete this part's key.pem in the deployment, run `larzeh deploy --add`, and copy its folder"


def check_certificates(config: ServiceConfig) -> list[str]:
    """Raise if the bus would refuse this part's credential, and warn if it soon will."""
    bus = config.bus
    if bus.ca and not (bus.certificate or bus.user or bus.insecure):
        raise UsageError("bus: there is a ca but no credential; set certificate and key, or user")
    return _check_pair(bus.ca, bus.certificate)


def check_bus_server(folder: Path) -> list[str]:
    """The same for a NATS server's folder."""
    warnings = []
    for each in [folder, *folder.glob("cluster")]:
        ca, certificate, key = (each / f"{name}.pem" for name in ("ca", "certificate", "key"))
        if missing := [path for path in (ca, certificate, key) if not path.is_file()]:
            raise UsageError(f"{missing[0]}: no such file; {_REMEDY}")
        warnings += _check_pair(ca, certificate)
    return warnings


def _check_pair(ca: Path | None, certificate: Path | None) -> list[str]:
    warnings = []
    for path in filter(None, (ca, certificate)):
        certificates, now = _read(path), datetime.now(UTC)
        # An authority's file may hold old certificates beside the one that counts.
        own = certificates[0] if path == certificate else max(certificates, key=_end)
        if not own.not_valid_before_utc <= now < _end(own):
            span = f"{own.not_valid_before_utc:%Y-%m-%d} to {_end(own):%Y-%m-%d}"
            raise UsageError(f"{path}: valid only from {span}; check the clock, or {_REMEDY}")
        if _end(own) - now < _RENEW_WITHIN:
            warnings.append(f"{path} expires on {_end(own):%Y-%m-%d}; {_REMEDY}")
    if ca and certificate:
        _check_issuer(certificate, ca)
    return warnings


def _end(certificate: Any) -> datetime:
    return certificate.not_valid_after_utc


def _read(path: Path) -> list[Any]:
    from cryptography import x509

    try:
        return x509.load_pem_x509_certificates(path.read_bytes())
    except ValueError as error:
        raise UsageError(f"{path}: not a certificate in PEM form; {_REMEDY}") from error


def _check_issuer(path: Path, ca: Path) -> None:
    """Every deployment's authority has the same name, so a file from another one looks right."""
    from cryptography.exceptions import InvalidSignature

    own = _read(path)[0]
    namesakes = [authority for authority in _read(ca) if authority.subject == own.issuer]
    for authority in namesakes:
        try:
            return own.verify_directly_issued_by(authority)
        except (InvalidSignature, ValueError, TypeError):
            continue
    if namesakes:
        raise UsageError(f"{path}: not issued by {ca.name}; copy both from the same deployment")


def station_warnings(stations: Stations, drill: bool) -> list[str]:
    """The stations that cannot count in full today. A drill plays other days, so it gets none."""
    now_ns = time.time_ns()
    closed, expired = [], []
    for code in [] if drill else sorted({station.code for station in stations}):
        station = stations.at(code, now_ns)
        if station is None:
            closed.append(code)
        elif station.gains and not any(gain.start_ns <= now_ns < gain.end_ns for gain in station.gains):
            expired.append(code)
    found = {
        "the station file has no epoch for today for {}, so their picks are not used": closed,
        "the gains of {} have expired, so they give no magnitude or intensity": expired,
    }
    return [
        f"{words.format(listed(codes))}; update the station file" for words, codes in found.items() if codes
    ]
