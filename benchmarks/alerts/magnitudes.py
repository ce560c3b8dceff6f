"""Fits the magnitude's calibration, and scores it on regions that were left out of the fit.

    python -m benchmarks.alerts.magnitudes $LARZEH_DATA/recordings

The readings are those behind each earthquake's first and last alert that had a magnitude.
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
from larzeh.seismology.joint_magnitude import CALIBRATION, SCALES, Calibration, joint_magnitude
from larzeh.times import NS
from larzeh.waveforms.stations import read_stations
from tests.support.recordings import read_earthquakes

# The fit starts from the published relations with no correction, and is held near them where data is lacking.
PUBLISHED = Calibration(5.0, 2.0, 0, 0, 0, 0, 0, 0, 0, 0, 0)
PRIOR_WIDTHS = np.array([2, 1, 1, 1, 3, 3, 1, 1, 1, 1, 100])


def first_and_last(entry, model, cache):
    earthquake, behind, found = read_earthquakes(entry.folder)[0], {}, []

    def watched(readings, left_out):
        result = joint_magnitude(readings, left_out)
        behind[result.value and round(result.value, 2)] = readings
        return result

    centre = Centre(read_stations(entry.folder / "stations.xml"))
    with mock.patch.object(estimator, "joint_magnitude", watched):
        for now_ns, sent in play_node(entry, model, None, cache).rounds:
            for news in centre.handle(sent, now_ns) if now_ns < earthquake.time_ns + 250 * NS else ():
                is_own = abs(news.time_ns - earthquake.time_ns) <= SAME_ORIGIN_S * NS
                if isinstance(news, Alert) and is_own and news.magnitude is not None:
                    found.append(behind[news.magnitude])
    return found and (entry.region, earthquake.magnitude, found[0], found[-1])


def fitted(earthquakes):
    groups = [
        (magnitude, own)
        for _, magnitude, *versions in earthquakes
        for readings in versions
        for scale in SCALES
        if len(own := [each for each in readings if each.scale == scale and not each.bound]) > 1
    ]

    def misfits(values):
        expected = Calibration(*values).expected
        parts = [([r.value for r in own] - expected(own, size)) / len(own) ** 0.5 for size, own in groups]
        return np.concatenate([*parts, 0.3 * (values - astuple(PUBLISHED)) / PRIOR_WIDTHS])

    start = np.add(astuple(PUBLISHED), PRIOR_WIDTHS / 10)
    return Calibration(*least_squares(misfits, start, x_scale=PRIOR_WIDTHS, loss="soft_l1", f_scale=0.15).x)


def cells(earthquakes, calibration_for):
    errors = np.array(
        [
            [joint_magnitude(readings, (), calibration_for(region)).value - size for readings in versions]
            for region, size, *versions in earthquakes
        ]
    )
    return [f"{value:.2f}" for column in np.abs(errors).T for value in (column.mean(), column.max())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--model", default="stream")
    parser.add_argument("--cache", type=Path, help="as for benchmarks.alerts.recordings")
    given = parser.parse_args()
    entries = [e for e in read_index(given.recordings) if e.kind == "earthquake" and e.score_magnitude]
    known = list(filter(None, (first_and_last(entry, given.model, given.cache) for entry in entries)))
    without = {
        name: fitted([each for each in known if each[0] != name]) for name in {each[0] for each in known}
    }
    rows = [
        ["as shipped", *cells(known, lambda _: CALIBRATION)],
        ["fitted without the earthquake's region", *cells(known, without.get)],
        ["the published relations alone", *cells(known, lambda _: PUBLISHED)],
    ]
    print("\n".join(table(["calibration", "first error", "worst", "last error", "worst"], rows)))
    values = zip(fields(Calibration), astuple(fitted(known)), strict=True)
    print(f"Fitted to all {len(known)} earthquakes in {len(without)} regions:")
    print(", ".join(f"{field.name} {value:.2f}" for field, value in values))
