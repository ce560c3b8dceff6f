"""Alerts as CAP 1.2, and in plain words."""

import re
from collections.abc import Iterable, Sequence
from xml.etree import ElementTree

from larzeh.network.alerts.forecast import Circle, area, max_intensity
from larzeh.network.alerts.notices import Notice
from larzeh.network.messages.alert import Alert, Forecast
from larzeh.times import NS, iso, to_datetime

NAMESPACE = "urn:oasis:names:tc:emergency:cap:1.2"
_TYPES = {"alert": "Alert", "update": "Update", "cancel": "Cancel"}
_NUMERALS = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
_SEVERITIES = ((8, "Extreme"), (6, "Severe"), (4, "Moderate"), (0, "Minor"))
_FELT_INTENSITY = 3
_SMALLEST_AREA_KM = 10.0
"""The radius where there is no forecast: around an epicentre with no magnitude, or around one station."""
_EXPIRY_NS = 600 * NS
_LISTED_SITES = 10
_INSTRUCTION = "Drop, cover and hold on."
_PARAMETERS = (
    "latitude",
    "longitude",
    "depth_km",
    "magnitude",
    "stations",
    "uncertainty_km",
    "basis",
    "max_intensity",
)


def identifier(alert: Alert, version: int | None = None) -> str:
    return _token(f"{alert.id}.{version or alert.version}")


def headline(alert: Alert) -> str:
    what = "Strong shaking near" if alert.basis == "shaking" else "Earthquake at"
    if alert.magnitude is not None:
        what = f"Earthquake M{alert.magnitude:.1f} at"
    marks = ["EXERCISE"] * alert.exercise + {"alert": [], "update": ["Update"], "cancel": ["Cancelled"]}[
        alert.kind
    ]
    return ": ".join([*marks, f"{what} {alert.latitude:.2f}, {alert.longitude:.2f}"])


def description(alert: Alert, last: Alert | None = None) -> str:
    """The alert in a few lines. `last` is the version that the reader had before."""
    if alert.kind == "cancel":
        return f"The alert is cancelled: {alert.reason or 'no reason was given'}."
    when = f"{to_datetime(alert.time_ns):%Y-%m-%d %H:%M:%S} UTC"
    is_located = alert.basis != "shaking"
    timing, grounds = f"Shaking since {when}.", "The earthquake is not located. It was measured at"
    if is_located:
        timing = f"Origin {when}."
        grounds = f"{alert.depth_km:.0f} km deep, to within {max(alert.uncertainty_km, 1):.0f} km, from"
    is_corrected = alert.kind == "update" and last and last.magnitude not in (None, alert.magnitude)
    correction = [f"Corrected from M{last.magnitude:.1f}."] if last and is_corrected else []
    sites = [site for site in alert.sites if is_located or site.intensity is not None]
    nearest = sorted(sites, key=lambda site: site.distance_km)[:_LISTED_SITES]
    warnings = [site_line(site, is_located) for site in nearest]
    # A text message may end after 160 characters, with its headline.
    ending = f"{grounds} {alert.stations} stations. Automatic and unreviewed."
    return "\n".join([*correction, *warnings[:1], timing, *warnings[1:], ending])


def site_line(site: Forecast, is_located: bool = True) -> str:
    wave = [f"S wave in {site.seconds:.1f} s" if site.seconds > 0 else "S wave has arrived"] * is_located
    shaking = (
        [] if site.intensity is None else [f"intensity {_NUMERALS[max(int(site.intensity + 0.5), 1) - 1]}"]
    )
    return f"{site.name}: {', '.join(wave + shaking) or 'no forecast'}"


def to_cap(alert: Alert, earlier: Sequence[Alert] = (), sender: str | None = None) -> bytes:
    """A CAP message. An update or a cancel refers to `earlier`, or without them to the version before."""
    sender = _token(sender or alert.centre)
    replaced = [(each.version, each.issued_ns) for each in earlier]
    if not replaced and alert.version > 1:
        replaced = [(alert.version - 1, alert.previous_issued_ns or alert.issued_ns)]
    references = " ".join(f"{sender},{identifier(alert, version)},{_time(at)}" for version, at in replaced)
    root = _message(identifier(alert), sender, alert, _TYPES[alert.kind])
    _add(root, references=references if references and alert.kind != "alert" else None)
    _add(root, incidents=_token(alert.id))
    info = _info(root, alert.kind == "cancel", _severity(alert), "Likely")
    _add(info, onset=_time(alert.time_ns), expires=_time(alert.issued_ns + _EXPIRY_NS))
    _add(info, senderName=alert.centre, headline=headline(alert), description=description(alert))
    _add(info, instruction=None if alert.kind == "cancel" else _INSTRUCTION)
    _add_parameters(info, {"time": iso(alert.time_ns)} | {name: getattr(alert, name) for name in _PARAMETERS})
    _add_parameters(
        info, {"rupture": " ".join(f"{end.latitude},{end.longitude}" for end in alert.rupture) or None}
    )
    # A cancel must reach everybody who was warned.
    warned = [alert, *earlier] if alert.kind == "cancel" else [alert]
    circles = [circle for each in warned for circle in _felt_area(each)]
    _add_area(info, "Where the earthquake may be felt", circles)
    return _text(root)


def onsite_to_cap(notice: Notice, sender: str | None = None) -> bytes:
    root = _message(_token(notice.id), _token(sender or notice.centre), notice, "Alert")
    info, details = _info(root, False, "Unknown", "Possible"), notice.details
    _add(info, expires=_time(notice.issued_ns + _EXPIRY_NS), senderName=notice.centre)
    _add(info, headline=notice.title, description=notice.text, instruction=_INSTRUCTION)
    _add_parameters(info, {"basis": "onsite", **details})
    if details["latitude"] is not None:
        circle = Circle(details["latitude"], details["longitude"], _SMALLEST_AREA_KM)
        _add_area(info, f"Around the station {details['station']}", [circle])
    return _text(root)


def _message(name: str, sender: str, news: Alert | Notice, kind: str) -> ElementTree.Element:
    root = ElementTree.Element("alert", xmlns=NAMESPACE)
    _add(root, identifier=name, sender=sender, sent=_time(news.issued_ns))
    _add(root, status="Exercise" if news.exercise else "Actual", msgType=kind, scope="Public")
    _add(root, note="An exercise: a replay or a simulation." if news.exercise else None)
    return root


def _info(root: ElementTree.Element, is_over: bool, severity: str, certainty: str) -> ElementTree.Element:
    info = ElementTree.SubElement(root, "info")
    _add(info, language="en", category="Geo", event="Earthquake")
    _add(info, responseType="AllClear" if is_over else "Shelter", urgency="Past" if is_over else "Immediate")
    _add(info, severity=severity, certainty="Unlikely" if is_over else certainty)
    return info


def _add_parameters(info: ElementTree.Element, parameters: dict[str, object]) -> None:
    for name, value in parameters.items():
        if value is not None:
            _add(ElementTree.SubElement(info, "parameter"), valueName=name, value=str(value))


def _add_area(info: ElementTree.Element, words: str, circles: Iterable[Circle]) -> None:
    element = ElementTree.SubElement(info, "area")
    _add(element, areaDesc=words)
    for circle in dict.fromkeys(circles):
        _add(element, circle=f"{circle.latitude:.4f},{circle.longitude:.4f} {circle.radius_km:g}")


def _text(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _add(parent: ElementTree.Element, **children: str | None) -> None:
    for tag, text in children.items():
        if text is not None:
            ElementTree.SubElement(parent, tag).text = text


def _time(time_ns: int) -> str:
    return f"{to_datetime(time_ns):%Y-%m-%dT%H:%M:%S}-00:00"


def _token(text: str) -> str:
    """CAP forbids spaces, commas, < and & in identifiers and senders."""
    return re.sub(r"[\s,<&]", "_", text)


def _severity(alert: Alert) -> str:
    strongest = max_intensity(alert)
    if strongest is None or alert.kind == "cancel":
        return "Unknown"
    return next(name for least, name in _SEVERITIES if strongest >= least)


def _felt_area(alert: Alert) -> list[Circle]:
    return area(alert, _FELT_INTENSITY) or [Circle(alert.latitude, alert.longitude, _SMALLEST_AREA_KM)]
