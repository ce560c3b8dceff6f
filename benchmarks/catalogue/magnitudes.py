"""A catalogue's magnitudes on every recording of an index: from waveforms, and from picks' amplitudes alone.

    python -m benchmarks.catalogue.magnitudes $LARZEH_DATA/recordings

It also fits the estimate of ML from a pick's peak velocity, and scores that on regions left out of the fit.
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.optimize import least_squares

import larzeh
from benchmarks.alerts.recordings import SAME_ORIGIN_S, read_index, table
from larzeh.cataloguing.magnitudes import Magnitudes, measured
from larzeh.cataloguing.reference import read_reference
from larzeh.seismology import magnitudes
from larzeh.times import NS


def catalogued(entry):
    """The stations, and each earthquake with its magnitudes. Its picks have amplitudes."""
    found, sized = {}, Magnitudes.sized

    def watched(self, earthquake, measurements):
        found[earthquake.id] = sized(self, earthquake, measurements)
        return found[earthquake.id]

    waveforms, stations = entry.folder / "waveforms", larzeh.read_stations(entry.folder / "stations.xml")
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Magnitudes, "sized", watched):
        larzeh.pick(waveforms, stations=stations).to_dataframe().to_csv(
            Path(folder, "picks.csv"), index=False
        )
        larzeh.make_catalogue(waveforms, stations, Path(folder, "out"), picks=Path(folder, "picks.csv"))
    return stations, list(found.values())


def main_shock(entry, earthquakes):
    listed = max(read_reference(entry.folder / "catalog.csv"), key=lambda each: each.magnitude)
    near = [each for each in earthquakes if abs(each.origin.time_ns - listed.time_ns) < SAME_ORIGIN_S * NS]
    return listed.magnitude, max(near, key=lambda each: each.magnitude or 0, default=None)


def pairs(earthquakes):
    """Each station's peak velocity, distance and sure Wood-Anderson amplitude."""
    for earthquake in earthquakes:
        for reading, amplitude, _ in earthquake.station_magnitudes:
            picks = [each.pick for each in earthquake.phases if each.station == reading.station]
            has_s = any(pick.phase == "S" and pick.amplitude_m_s for pick in picks)
            if has_s and reading.scale == "ML" and not reading.bound:
                yield max(pick.amplitude_m_s or 0 for pick in picks), reading.hypocentral_km, amplitude.metres


def fitted(by_region):
    """Each region counts alike, however many earthquakes it has."""

    def misfits(values):
        with mock.patch.object(magnitudes, "PERIOD_FIT", values):
            return [
                np.log10(magnitudes.wood_anderson_of_velocity_m(*given) / metres) / len(own) ** 0.5
                for own in by_region
                for *given, metres in own
            ]

    return least_squares(misfits, [-1.6, 0, 0], loss="soft_l1", f_scale=0.01).x


def from_picks(stations, earthquakes, fit):
    sizer = Magnitudes(stations, magnitudes.Attenuation())
    with mock.patch.object(magnitudes, "PERIOD_FIT", fit):
        estimates = [sizer.sized(*each).magnitudes for each in measured(earthquakes, [], stations)]
    return [
        estimate[0].value - own[0].value
        for estimate, own in zip(estimates, (each.magnitudes for each in earthquakes), strict=True)
        if estimate and own and own[0].type == "ML" and not (own[0].bound or estimate[0].bound)
    ]


def spread(errors):
    return [
        str(len(errors)),
        f"{np.mean(errors):+.2f}",
        f"{np.abs(errors).mean():.2f}",
        f"{np.abs(errors).max():.2f}",
    ]


def report(runs):
    rows, errors = [], {"ML": [], "Mj": [], "ML of those with Mj": []}
    for entry, (_, earthquakes) in runs.items():
        listed, found = main_shock(entry, earthquakes) if entry.score_magnitude else (None, None)
        if found and found.magnitudes:
            first, ml = found.magnitudes[0], found.magnitudes[-1]
            rows.append(
                [entry.folder.name, f"{first.value:.2f}", first.type, first.bound or "", f"{ml.value:.2f}"]
            )
            errors[first.type].append(first.value - listed)
            errors["ML of those with Mj"] += [ml.value - listed] * (first is not ml)
    yield from table(["earthquake", "magnitude", "type", "bound", "ML"], rows)
    columns = ["earthquakes", "bias", "mean error", "worst"]
    yield from table(
        ["against the agency", *columns], [[name, *spread(e)] for name, e in errors.items() if e]
    )

    regions = {entry.region: [] for entry in runs}
    for entry, (_, earthquakes) in runs.items():
        regions[entry.region] += pairs(earthquakes)
    without = {name: fitted([own for other, own in regions.items() if other != name]) for name in regions}
    left_out = [each for entry, run in runs.items() for each in from_picks(*run, without[entry.region])]
    yield from table(["against the waveforms' ML", *columns], [["picks, region left out", *spread(left_out)]])
    yield f"Fitted to all regions: {fitted(regions.values()).round(3)}"

    with_gains = [own for stations, own in runs.values() if any(each.gains for each in stations)]
    well_seen = [e for own in with_gains for e in own if len({phase.station for phase in e.phases}) >= 8]
    sizes = [each.magnitudes[0] for each in well_seen if each.magnitudes]
    bounds = sum(bool(each.bound) for each in sizes)
    yield f"Of {len(well_seen)} earthquakes at eight stations, {len(sizes)} are sized, {bounds} by a bound."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", type=Path)
    warnings.simplefilter("ignore")
    entries = [e for e in read_index(parser.parse_args().recordings) if e.kind in ("earthquake", "sequence")]
    print("\n".join(report({entry: catalogued(entry) for entry in entries})))
