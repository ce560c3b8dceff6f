"""Fits the magnitude's calibration, and scores it on regions that were left out of the fit.

    python -m benchmarks.alerts.magnitudes $LARZEH_DATA/recordings

The readings are those behind each earthquake's first and last alert that had a magnitude. Under M4, the P
readings are fitted to the event's own ML.
"""

import argparse
from dataclasses import astuple, fields
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.optimize import least_squares

from benchmarks.alerts.recordings import SAME_ORIGIN_S, play_node, read_index, table
from larzeh.network.association import estimator
from larzeh.network.centre import Centre
from larzeh.network.messages.alert import Alert
from larzeh.network.messages.event import Event
from larzeh.seismology.joint_magnitude import CALIBRATION, SCALES, ScaleCurves, joint_magnitude
from larzeh.times import NS
from larzeh.waveforms.stations import read_stations
from tests.support.recordings import read_earthquakes

# The fit starts from the published relations with no correction, and is held near them where data is lacking.
PUBLISHED = ScaleCurves(5.0, 2.0, *[0] * 13)
PRIOR_WIDTHS = np.array([2, 1, 1, 1, 3, 1, 1, 3, 1, 1, 1, 1, 1, 1, 100])
SMALL = 4.0


def played(entry, model, cache):
    """Each alert and event that has a magnitude, with the readings behind that."""
    behind, found = {}, []
    end_ns = np.inf if entry.kind == "sequence" else read_earthquakes(entry.folder)[0].time_ns + 250 * NS

    def watched(readings, left_out=(), **prior):
        behind[None] = readings
        return joint_magnitude(readings, left_out, **prior)

    def estimate(self, event, others, unwatched=estimator.MagnitudeEstimator.estimate):
        result = unwatched(self, event, others)
        behind[result.value and round(result.value, 2)] = behind[None]
        return result

    centre = Centre(read_stations(entry.folder / "stations.xml"))
    with (
        mock.patch.object(estimator, "joint_magnitude", watched),
        mock.patch.object(estimator.MagnitudeEstimator, "estimate", estimate),
    ):
        for now_ns, sent in play_node(entry, model, None, cache).rounds:
            for news in centre.handle(sent, now_ns) if now_ns < end_ns else ():
                if isinstance(news, Alert | Event) and news.magnitude in behind.keys() - {None}:
                    found.append((news, behind[news.magnitude]))
    return found


def first_and_last(entry, said):
    earthquake = read_earthquakes(entry.folder)[0]
    found = [
        readings
        for news, readings in said
        if isinstance(news, Alert) and abs(news.time_ns - earthquake.time_ns) <= SAME_ORIGIN_S * NS
    ]
    return found and (entry.region, earthquake.magnitude, found[0], found[-1])


def small_ones(entry, said):
    """The small events whose ML is well measured, each with its P readings alone."""
    for event, readings in {news.id: (news, own) for news, own in said if isinstance(news, Event)}.values():
        first, ml = ([r for r in readings if r.scale == scale and not r.bound] for scale in ("Mpd", "ML"))
        if event.status == "active" and event.magnitude < SMALL and len(first) > 1 and len(ml) > 2:
            yield entry.region, event.magnitude, first


def fitted(earthquakes, small):
    groups = [
        (magnitude, own, weight)
        for listed, weight in ((earthquakes, 1), (small, 0.5))
        for _, magnitude, *versions in listed
        for readings in versions
        for scale in SCALES
        if len(own := [each for each in readings if each.scale == scale and not each.bound]) > 1
    ]

    def misfits(values):
        expected = ScaleCurves(*values).expected
        parts = [
            w * ([r.value for r in own] - expected(own, size)) / len(own) ** 0.5 for size, own, w in groups
        ]
        return np.concatenate([*parts, 0.3 * (values - astuple(PUBLISHED)) / PRIOR_WIDTHS])

    start = np.add(astuple(PUBLISHED), PRIOR_WIDTHS / 10)
    return ScaleCurves(*least_squares(misfits, start, x_scale=PRIOR_WIDTHS, loss="soft_l1", f_scale=0.15).x)


def cells(earthquakes, calibration_for):
    errors = np.array(
        [
            [joint_magnitude(readings, (), calibration_for(region)).value - size for readings in versions]
            for region, size, *versions in earthquakes
        ]
    )
    return [f"{value:.2f}" for column in np.abs(errors).T for value in (column.mean(), column.max())]


def report(said):
    scored = [entry for entry in said if entry.kind == "earthquake" and entry.score_magnitude]
    known = list(filter(None, (first_and_last(entry, said[entry]) for entry in scored)))
    small = [each for entry in said for each in small_ones(entry, said[entry])]
    without = {
        name: fitted(*([each for each in listed if each[0] != name] for listed in (known, small)))
        for name in {each[0] for each in known + small}
    }
    calibrations = {
        "as shipped": lambda _: CALIBRATION,
        "fitted without the earthquake's region": without.get,
        "the published relations alone": lambda _: PUBLISHED,
    }
    rows = [[name, *cells(known, chosen), *cells(small, chosen)] for name, chosen in calibrations.items()]
    header = "calibration", "first error", "worst", "last error", "worst", "small, from P alone", "worst"
    yield from table(header, rows)
    values = zip(fields(ScaleCurves), astuple(fitted(known, small)), strict=True)
    yield f"Fitted to all {len(known)} earthquakes and {len(small)} small ones, in {len(without)} regions:"
    yield ", ".join(f"{field.name} {value:.2f}" for field, value in values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--cache", type=Path, help="as for benchmarks.alerts.recordings")
    given = parser.parse_args()
    entries = [e for e in read_index(given.recordings) if e.kind in ("earthquake", "sequence")]
    print("\n".join(report({entry: played(entry, given.model, given.cache) for entry in entries})))
