"""Forecasts at stations that are left out of the network and made sites.

    python -m benchmarks.alerts.shaking $LARZEH_DATA/recordings

Every third station is left out, and scored if it has an accelerometer. Its own record gives the intensity
that should have been forecast, and when it reached IV. A site is warned once its forecast reaches IV.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.alerts.recordings import SAME_ORIGIN_S, play_node, read_index, table
from larzeh.network.alerts.policy import Policy
from larzeh.network.centre import Centre
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.station import Shaking, station_of
from larzeh.network.settings import Settings
from larzeh.network.simulator import truth
from larzeh.seismology.geometry import distance_km
from larzeh.times import NS
from larzeh.waveforms.instruments import quantity_of_channel
from larzeh.waveforms.stations import read_stations
from tests.support.drills import intensity_at
from tests.support.recordings import read_earthquakes

WARNED = 4.0
HEADER = (
    "forecast from,sites,mean error,mean bias,worst,warned in time,late or missed,in vain,median warning (s)"
)


def observed(rounds, site, earthquake):
    """The site's peak intensity and when it reached IV, or None if no accelerometer measured it."""
    away_km = distance_km(earthquake.latitude, earthquake.longitude, site.latitude, site.longitude)
    length_s = away_km / 2.5 + 10 + 3 * 10 ** ((earthquake.magnitude - 5) / 2)
    seconds = [
        each
        for _, sent in rounds
        for each in sent
        if isinstance(each, Shaking)
        and station_of(each) == site.code
        and quantity_of_channel(each.sensor.channel) == "acceleration"
        and truth(earthquake, site).p_ns - 2 * NS < each.start_ns < earthquake.time_ns + length_s * NS
    ]
    reached_ns = min((each.start_ns + NS // 2 for each in seconds if each.intensity >= WARNED), default=None)
    return (max(each.intensity for each in seconds), reached_ns) if seconds else None


def versions(stations, rounds, earthquake, policy):
    centre = Centre(stations, Settings(policy=policy))
    news = [each for now_ns, sent in rounds for each in centre.handle(sent, now_ns)]
    alerts = [each for each in news if isinstance(each, Alert) and each.kind != "cancel"]
    return [alert for alert in alerts if abs(alert.time_ns - earthquake.time_ns) <= SAME_ORIGIN_S * NS]


def outcomes(entry, model, cache):
    """For each way and site: the error, whether it reached IV and was warned, and the seconds of warning."""
    stations, earthquake = read_stations(entry.folder / "stations.xml"), read_earthquakes(entry.folder)[0]
    rounds, _ = play_node(entry, model, None, cache)
    heard = {station_of(each) for _, sent in rounds for each in sent}
    listed = [station for station in stations if station.code in heard]
    sites = [(site, seen) for site in listed[2::3] if (seen := observed(rounds, site, earthquake))]
    if not sites:
        return
    network = stations.subset(station.code for station in listed if station not in listed[2::3])
    rounds = [(now_ns, sent) for now_ns, sent in rounds if now_ns < earthquake.time_ns + 200 * NS]
    both = versions(network, rounds, earthquake, Policy())
    ways = {
        "the source alone": [
            replace(a, curve_km=(), observations=(), curve_intensity=()) for a in both if a.basis != "shaking"
        ],
        "the shaking alone": versions(network, rounds, earthquake, Policy(from_source=False)),
        "both": both,
    }
    for way, alerts in ways.items():
        for site, (peak, reached_ns) in sites:
            levels = [intensity_at(alert, site.latitude, site.longitude) for alert in alerts]
            warned_ns = next(
                (a.issued_ns for a, n in zip(alerts, levels, strict=True) if (n or 0) >= WARNED), None
            )
            error = levels[-1] - peak if levels and levels[-1] is not None else math.nan
            warning_s = (reached_ns - warned_ns) / NS if reached_ns and warned_ns else math.nan
            yield way, (error, reached_ns is not None, warned_ns is not None, warning_s)


def cells(rows):
    errors, shaken, warned, warning_s = np.array(rows, float).T
    errors, in_time = errors[np.isfinite(errors)], warning_s > 0
    sizes = [f"{np.abs(errors).mean():.2f}", f"{errors.mean():+.2f}", f"{np.abs(errors).max():.1f}"]
    counts = in_time.sum(), (shaken > in_time).sum(), (warned > shaken).sum()
    usual_s = f"{np.median(warning_s[in_time]):.1f}" if in_time.any() else ""
    return [f"{len(errors)} of {len(rows)}", *sizes, *map(str, counts), usual_s]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--only", nargs="+", default=(), help="the recordings whose names hold one of these")
    parser.add_argument("--cache", type=Path, help="as for benchmarks.alerts.recordings")
    given, results = parser.parse_args(), {}
    for entry in read_index(given.recordings, given.only):
        for way, row in outcomes(entry, given.model, given.cache) if entry.kind == "earthquake" else ():
            results.setdefault(way, []).append(row)
    print("\n".join(table(HEADER.split(","), [[way, *cells(rows)] for way, rows in results.items()])))
