"""Scores every version of every alert, on many networks cut from each real recording.

    python -m benchmarks.alerts.trials $LARZEH_DATA/recordings --cache trials-cache

A node plays each recording once, as full records. A centre then hears the whole network, and in turn a few
scattered stations, those on one side, and the far ones. The accelerometers that it does not hear are its
sites. docs/results/alerts.md defines the scores.
"""

import argparse
import math
import zlib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.alerts.recordings import play_node, read_index, table
from larzeh.network.alerts.forecast import Site
from larzeh.network.centre import Centre
from larzeh.network.messages.station import Shaking, station_of
from larzeh.network.settings import Settings
from larzeh.network.simulator import truth
from larzeh.seismology.geometry import azimuth_deg
from larzeh.times import NS
from larzeh.waveforms.instruments import quantity_of_channel
from larzeh.waveforms.stations import read_stations
from tests.support.drills import alerts
from tests.support.recordings import error_km, read_earthquakes

FAULTS = "missed", "cancelled", "phantom", "misplaced", "too high", "swings", "ends off"
PLAYED_S, MOST_SITES = 180, 20
TOLD, STRONG, WEAK = 5.0, 6.0, 4.0


class Felt(NamedTuple):
    """A station's peak intensity, and when it passed STRONG."""

    peak: float
    passed_ns: float


class Trial(NamedTuple):
    network: str
    magnitude: float
    faults: set[str]
    delay_s: float = math.nan
    sized_s: float = math.nan
    in_time: tuple[bool, ...] = ()
    in_vain: tuple[bool, ...] = ()
    site_errors: tuple[float, ...] = ()


def felt(rounds, stations, source):
    """Give what each accelerometer measured of the source."""
    seconds = defaultdict(list)
    for each in (each for _, sent in rounds for each in sent if isinstance(each, Shaking)):
        if not each.fault and quantity_of_channel(each.sensor.channel) == "acceleration":
            seconds[station_of(each)].append(each)
    found = {}
    for code, reports in seconds.items():
        length_s = error_km(stations.at(code), source) / 2.5 + 10 + 3 * 10 ** ((source.magnitude - 5) / 2)
        if own := [each for each in reports if 0 < each.start_ns - source.time_ns < length_s * NS]:
            passed_ns = min((each.start_ns for each in own if each.intensity >= STRONG), default=math.inf)
            found[code] = Felt(max(each.intensity for each in own), passed_ns)
    return found


def cuts(stations, source, draws, rng):
    """Give the whole network, and three kinds of 6 to 12 stations in each draw."""
    yield "whole", stations
    bearings = np.array(
        [azimuth_deg(source.latitude, source.longitude, s.latitude, s.longitude) for s in stations]
    )
    by_distance = np.argsort([error_km(each, source) for each in stations])
    for _ in range(draws * (len(stations) > 8)):
        count = rng.integers(6, min(13, len(stations) - 1))
        pools = {
            "sparse": by_distance,
            "one side": np.argsort(-np.cos(np.radians(bearings - rng.choice(bearings))))[: count + 2],
            "far": by_distance[-max(count + 1, len(stations) // 2) :],
        }
        for name, pool in pools.items():
            yield name, [stations[index] for index in rng.choice(pool, count, replace=False)]


def faults_of(issued, versions, source, listed, is_sized):
    standing = [each for each in versions if each.kind != "cancel"]
    errors = [
        each.magnitude - source.magnitude for each in standing if is_sized and each.magnitude is not None
    ]
    strangers = [
        each
        for each in issued
        if each not in versions
        and each.kind != "cancel"
        and (each.magnitude or 0) >= max(source.magnitude - 1, 4.5)
    ]
    dips = [min(max(errors[:i]), max(errors[i:])) - errors[i] for i in range(1, len(errors))]
    found = {
        "cancelled": standing != versions,
        "phantom": any(
            all(abs(e.time_ns - each.time_ns) > 15 * NS or e.magnitude < each.magnitude - 1 for e in listed)
            for each in strangers
        ),
        "misplaced": any(
            each.basis != "shaking" and error_km(each, source) > max(50, 2 * each.uncertainty_km)
            for each in standing
        ),
        "too high": max(errors, default=0) > 0.7,
        "swings": max(dips, default=0) >= 0.5,
        "ends off": bool(errors) and abs(errors[-1]) > 0.5,
    }
    return {name for name, is_so in found.items() if is_so}


def judged(network, issued, heard, sites, earthquakes, is_sized):
    """Give the trial, or None if the network was too far away to owe an alert, and sent none."""
    source, *listed = earthquakes
    own = next(
        (a.id for a in issued if a.issued_ns > source.time_ns and abs(a.time_ns - source.time_ns) < 30 * NS),
        None,
    )
    versions = [each for each in issued if each.id == own]
    faults = faults_of(issued, versions, source, listed, is_sized)
    fourth = sorted(heard, key=lambda station: error_km(station, source))[:4][-1]
    if not versions:
        faults |= {"missed"} if error_km(fourth, source) <= 100 * (source.magnitude - 3.5) else set()
        return Trial(network, source.magnitude, faults) if faults else None
    start_ns = truth(source, fourth).p_ns
    sized_ns = (a.issued_ns for a in versions if is_sized and (a.magnitude or 0) > source.magnitude - 0.5)
    warned_ns = {}
    for alert in issued:
        for site in (site for site in alert.sites if (site.intensity or 0) >= TOLD):
            warned_ns.setdefault(site.name, alert.issued_ns)
    last = {site.name: site.intensity or 0 for site in versions[-1].sites}
    return Trial(
        network,
        source.magnitude,
        faults,
        (versions[0].issued_ns - start_ns) / NS,
        (next(sized_ns, math.nan) - start_ns) / NS,
        tuple(
            warned_ns.get(code, math.inf) <= s.passed_ns - 2 * NS
            for code, s in sites.items()
            if s.peak >= STRONG
        ),
        tuple(code in warned_ns for code, site in sites.items() if site.peak < WEAK),
        tuple(abs(last[code] - site.peak) for code, site in sites.items() if site.peak >= 3 and code in last),
    )


def trials(entry, given):
    stations, earthquakes = read_stations(entry.folder / "stations.xml"), read_earthquakes(entry.folder)
    earthquakes[0] = source = earthquakes[0]._replace(
        magnitude=np.nan_to_num(earthquakes[0].magnitude, nan=4.5)
    )
    rounds, _ = play_node(entry, given.model, None, given.cache)
    rounds = [each for each in rounds if -60 * NS < each[0] - source.time_ns < PLAYED_S * NS]
    codes = {station_of(each) for _, sent in rounds for each in sent}
    present, shaken = [each for each in stations if each.code in codes], felt(rounds, stations, source)
    rng = np.random.default_rng([given.seed, zlib.crc32(entry.folder.name.encode())])
    for network, heard in cuts(present, source, given.draws, rng):
        codes = {each.code for each in heard}
        sites = {
            str(code): shaken[code] for code in rng.permutation(sorted(shaken.keys() - codes))[:MOST_SITES]
        }
        places = tuple(Site(code, stations.at(code).latitude, stations.at(code).longitude) for code in sites)
        centre = Centre(stations.subset(codes), Settings(sites=places))
        issued = alerts(
            news
            for now_ns, sent in rounds
            for news in centre.handle([m for m in sent if station_of(m) in codes], now_ns)
        )
        if trial := judged(network, issued, heard, sites, earthquakes, entry.score_magnitude):
            yield trial


def cells(found):
    def mean(field, form):
        values = [value for each in found for value in getattr(each, field)]
        return format(np.mean(values), form) if values else ""

    return [
        str(len(found)),
        f"{np.mean([not each.faults for each in found]):.0%}",
        *(str(sum(name in each.faults for each in found)) for name in FAULTS),
        *(
            f"{np.nanmedian([getattr(each, field) for each in found]):.1f}"
            for field in ("delay_s", "sized_s")
        ),
        mean("in_time", ".0%"),
        mean("in_vain", ".0%"),
        mean("site_errors", ".2f"),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=(), help="the recordings whose names hold one of these")
    parser.add_argument("--cache", type=Path, help="as for benchmarks.alerts.recordings")
    arguments, groups = parser.parse_args(), defaultdict(list)
    for recording in (e for e in read_index(arguments.recordings, arguments.only) if e.kind == "earthquake"):
        for each in trials(recording, arguments):
            for group in "all", each.network, *["M6.5 or more"] * bool(each.magnitude >= 6.5):
                groups[group].append(each)
    header = (
        "networks",
        "trials",
        "clean",
        *FAULTS,
        "delay, s",
        "sized, s",
        "in time",
        "in vain",
        "site error",
    )
    print("\n".join(table(header, [[name, *cells(found)] for name, found in groups.items()])))
