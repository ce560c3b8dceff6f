"""`larzeh catalogue` on simulated picks from six kinds of network: what it finds, and how honest it is.

    python -m benchmarks.catalogue.settings --seed 1

The true times are ObsPy's TauP in iasp91, or the closed form for circular rays in a steady gradient. The
model that Larzeh is given has a crust 5% too fast or too slow. Each station has its own delay, and each path
is 0.5% off. Far stations pick less, and a fifth as many picks again are false.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from obspy.taup import TauPyModel
from obspy.taup.seismic_phase import SeismicPhase

import larzeh

KM_PER_DEGREE, RADIUS_KM = 111.195, 6371.0
START = pd.Timestamp("2024-03-01", tz="UTC")
CRUST_ERROR, PATH_ERROR, FALSE_SHARE = 0.05, 0.005, 0.2


class Gradient(NamedTuple):
    """A flat Earth whose speeds grow steadily from `top_km` down, under water if that is below sea level."""

    top_km: float
    vp_km_s: float
    per_km: float
    vp_over_vs: float = 1.75

    def times_s(self, away_km, source_km, sensors_km):
        at_source, at_sensors = (
            self.vp_km_s + self.per_km * (z - self.top_km) for z in (source_km, sensors_km)
        )
        straight_km = np.hypot(away_km, source_km - sensors_km)
        p_s = 2 / self.per_km * np.arcsinh(self.per_km * straight_km / (2 * np.sqrt(at_source * at_sensors)))
        return np.array([p_s, self.vp_over_vs * p_s])

    def table(self, factor):
        water = "0,1.5,0.01,0\n" if self.top_km > 0 else ""
        speeds = factor * np.array([self.vp_km_s, self.vp_km_s / self.vp_over_vs, self.per_km])
        return f"depth_km,vp,vs,vp_gradient\n{water}{self.top_km},{','.join(map(str, speeds))}\n"


class Iasp91:
    """Sensors are at sea level."""

    def times_s(self, away_km, source_km, sensors_km):
        model, times_s = _taup().depth_correct(source_km), []
        for names in (("p", "P", "Pn"), ("s", "S", "Sn")):
            phases = [SeismicPhase(name, model) for name in names]
            arrivals = (
                [a for phase in phases for a in phase.calc_time(km / KM_PER_DEGREE, np.inf)] for km in away_km
            )
            times_s.append([min(arrival.time for arrival in each) for each in arrivals])
        return np.array(times_s)

    def table(self, factor):
        rows = ["depth_km,vp,vs"]
        for layer in _taup().s_mod.v_mod.layers[:25]:
            scale = factor if layer["top_depth"] < 35 else 1
            for end in ("top", "bot"):
                speeds = (scale * layer[f"{end}_{phase}_velocity"] for phase in "ps")
                rows.append(",".join(map(str, (layer[f"{end}_depth"], *speeds))))
        return "\n".join(dict.fromkeys(rows)) + "\n"


@cache
def _taup():
    return TauPyModel("iasp91", cache=False).model


class Setting(NamedTuple):
    """`sensors` and `sources` give rows of km east, north and below sea level."""

    earth: Gradient | Iasp91
    sensors: Callable
    sources: Callable
    pick_error_s: float
    """For P. S is picked twice as roughly."""
    delay_s: float
    apart_s: float


def box(east, north, depth, count=None):
    def draw(rng, events=None):
        return rng.uniform(*np.transpose([east, north, depth]), (count or events, 3))

    return draw


def cone(rng):
    away_km, bearing = 12 * rng.uniform(0.005, 1, 14) ** 0.8, rng.uniform(0, 2 * np.pi, 14)
    return np.column_stack(
        [away_km * np.sin(bearing), away_km * np.cos(bearing), -3.3 * np.exp(-away_km / 7)]
    )


def slab(rng, events):
    along_km = rng.uniform(0, 1, events)
    depth_km = 20 + 620 * along_km**1.5 + rng.uniform(-8, 8, events)
    return np.column_stack([-350 + 600 * along_km, rng.uniform(-200, 200, events), depth_km])


SETTINGS = {
    "mine": Setting(
        Gradient(0, 5.7, 0.05),
        box((-1, 1), (-1, 1), (0.3, 1.8), 14),
        box((-0.6, 0.6), (-0.6, 0.6), (0.4, 1.7)),
        *(0.001, 0.001, 10),
    ),
    "volcano": Setting(Gradient(-3.3, 3.2, 0.25), cone, box((-1, 1), (-1, 1), (-2.2, 4)), 0.02, 0.04, 30),
    "sea floor": Setting(
        Gradient(3.5, 5.0, 0.15),
        box((-25, 25), (-25, 25), (3.5, 4.5), 12),
        box((-15, 15), (-15, 15), (6, 16)),
        *(0.04, 0.08, 40),
    ),
    "swarm": Setting(
        Iasp91(), box((-40, 40), (-40, 40), (0, 0), 20), box((-4, 4), (-4, 4), (5, 12)), 0.05, 0.08, 30
    ),
    "national network": Setting(
        Iasp91(),
        box((-400, 400), (-300, 300), (0, 0), 100),
        box((-380, 380), (-280, 280), (2, 30)),
        *(0.1, 0.15, 300),
    ),
    "subduction zone": Setting(Iasp91(), box((-300, 300), (-300, 300), (0, 0), 40), slab, 0.15, 0.2, 400),
}


def simulate(setting, rng, events, folder):
    """Write the stations, the picks and the wrong model, and give the true sources and their times."""
    sensors, sources = setting.sensors(rng), setting.sources(rng, events)
    origins_s = setting.apart_s * (np.arange(events) + rng.uniform(0.2, 0.8, events))
    delays_s = setting.delay_s * np.array([[1, 0], [1.75, 0.5]]) @ rng.normal(size=(2, len(sensors)))
    picks = []
    for source, origin_s in zip(sources, origins_s, strict=True):
        away_km = np.hypot(*east_north_km(*degrees(source), *degrees(sensors.T)))
        near = np.argsort(away_km)[: rng.integers(8, 25)]
        times_s = setting.earth.times_s(away_km[near], source[2], sensors[near, 2])
        times_s *= 1 + rng.normal(0, PATH_ERROR, len(near))
        times_s += (
            origin_s + delays_s[:, near] + setting.pick_error_s * rng.normal(0, [[1], [2]], times_s.shape)
        )
        is_picked = rng.random(times_s.shape) < np.linspace([0.95, 0.85], [0.7, 0.5], len(near)).T
        picks += [(near[at], "PS"[phase], times_s[phase, at]) for phase, at in np.argwhere(is_picked)]
    picks += [
        (rng.integers(len(sensors)), rng.choice(["P", "S"]), rng.uniform(0, setting.apart_s * events))
        for _ in range(round(FALSE_SHARE * len(picks)))
    ]
    table = pd.DataFrame(picks, columns=["station", "phase", "time"])
    table.assign(time=START + pd.to_timedelta(table.time, "s")).to_csv(folder / "picks.csv", index=False)
    places = dict(zip(("latitude", "longitude"), degrees(sensors.T), strict=True))
    pd.DataFrame(places | {"elevation_m": -1000 * sensors[:, 2]}).to_csv(
        folder / "stations.csv", index_label="station"
    )
    (folder / "model.csv").write_text(setting.earth.table(1 + CRUST_ERROR * rng.choice([-1, 1])))
    return sources, origins_s


def degrees(place_km):
    return place_km[1] / KM_PER_DEGREE, 100 + place_km[0] / KM_PER_DEGREE


def east_north_km(latitude, longitude, to_latitude, to_longitude):
    start, end, turn = np.radians(latitude), np.radians(to_latitude), np.radians(to_longitude - longitude)
    east, north = (
        np.cos(end) * np.sin(turn),
        np.cos(start) * np.sin(end) - np.sin(start) * np.cos(end) * np.cos(turn),
    )
    return RADIUS_KM * np.array([east, north]) / np.sinc(np.arcsin(np.hypot(east, north)) / np.pi)


def trial(setting, rng, events):
    """The catalogue, with the number of each event's true source, or -1, and how far off it is."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = Path(scratch)
        sources, origins_s = simulate(setting, rng, events, folder)
        given = {"picks": folder / "picks.csv", "velocity_model": folder / "model.csv"}
        found = larzeh.make_catalogue([], folder / "stations.csv", folder / "out", **given)
    later_s = np.subtract.outer([(time - START).total_seconds() for time in found.time], origins_s)
    nearest = np.abs(later_s).argmin(axis=1)
    east_km, north_km = east_north_km(
        found.latitude.array, found.longitude.array, *degrees(sources[nearest].T)
    )
    turn = np.radians(found.error_azimuth_deg)
    along_km, across_km = (
        east_km * np.sin(turn) + north_km * np.cos(turn),
        east_km * np.cos(turn) - north_km * np.sin(turn),
    )
    deeper_km = found.depth_km - sources[nearest, 2]
    return found.assign(
        source=np.where(np.abs(later_s).min(axis=1) < setting.apart_s / 20, nearest, -1),
        off_km=np.hypot(east_km, north_km),
        depth_off_km=deeper_km.abs(),
        in_ellipse=np.hypot(along_km / found.major_error_km, across_km / found.minor_error_km) <= 1,
        in_depth=deeper_km.abs() <= found.depth_error_km,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--networks", type=int, default=8, help="of each kind")
    parser.add_argument("--events", type=int, default=40, help="under each network")
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=SETTINGS)
    given = parser.parse_args()
    columns = "setting,found,twice,false,epicentre off (km),in the ellipse,depth off (km),within its error"
    print(f"| {columns.replace(',', ' | ')} |\n{'|---' * 8}|")
    for name in given.only:
        seeds = [(given.seed, list(SETTINGS).index(name), number) for number in range(given.networks)]
        trials = [trial(SETTINGS[name], np.random.default_rng(seed), given.events) for seed in seeds]
        every = pd.concat(trials, keys=range(len(trials)), names=["network"]).reset_index(0)
        true = every[every.source >= 0]
        twice = true.duplicated(["network", "source"]).sum()
        cells = [
            name,
            f"{(len(true) - twice) / (given.networks * given.events):.1%}",
            twice,
            len(every) - len(true),
        ]
        for off, held in (("off_km", "in_ellipse"), ("depth_off_km", "in_depth")):
            shares = true.groupby("network")[held].mean()
            cells += [
                f"{true[off].median():.2g}",
                f"{true[held].mean():.0%} ({shares.min():.0%} to {shares.max():.0%})",
            ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
