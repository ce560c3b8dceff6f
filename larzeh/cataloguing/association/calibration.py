"""Fits the model's speeds and the stations' corrections together with the earthquakes of a first pass."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from larzeh.cataloguing.association.associator import Group
from larzeh.cataloguing.association.network import SPEEDS, Calibration, Correction, Network
from larzeh.cataloguing.association.origins import Solutions
from larzeh.cataloguing.association.picks import PickArrays
from larzeh.seismology.least_squares import Floats, coordinates
from larzeh.seismology.likelihoods import robust_weight
from larzeh.seismology.travel_times import Slowing

_ROUNDS, _DRAWS = 5, 64
_MIN_CORRECTION_PICKS = 3
_MIN_VARIANCE_LEFT, _LEAST_SHARE = 0.02, 1e-4
# A station has a delay that is this many times as long for S as for P, and another for S alone.
_S_DELAY_RATIO = 1.75
# Delays follow Student's t. Otherwise a few stations on deep sediments would draw a whole cluster their way.
_DELAY_FREEDOM = 2
# Each variance is fitted as if it had also shown its usual value so many times. For picks and for paths,
# that is a share of the thresholds'. For stations, it is a share of the model's error to the nearest.
_PRIOR_COUNT, _USUAL_SHARES, _USUAL_STATION_SHARE = 4, np.array([1.0, 0.3]), 0.25


def calibrate(network: Network, picks: PickArrays, groups: Sequence[Group]) -> Calibration:
    codes, code_of_site = np.unique([site.code for site in network.sites], return_inverse=True)
    solutions = Solutions(network, picks, groups)
    _, waves, columns = used = np.nonzero(solutions.is_used)
    code, is_s = code_of_site[solutions.stations[used[0], columns]], waves % 2
    counts = np.array([np.bincount(code[is_s == phase], minlength=len(codes)) for phase in (0, 1)])
    is_fitted = counts.max(axis=0) >= _MIN_CORRECTION_PICKS
    by_station = np.column_stack([np.where(is_s, _S_DELAY_RATIO, 1), is_s]) * is_fitted[code, None]
    unknowns = np.column_stack(
        [np.tile(range(SPEEDS), (len(code), 1)), SPEEDS + code, SPEEDS + len(codes) + code]
    )
    nearest_s = np.median(solutions.fit.travel_s[:, 0].min(axis=1))
    usual = _USUAL_STATION_SHARE * network.model_variance(nearest_s)
    values, spreads, shares = np.zeros(SPEEDS + 2 * len(codes)), np.full(2, usual), np.ones(2)
    widths = np.ones((2, len(codes)))
    for _ in range(_ROUNDS):
        prior = np.append(network.slowing_errors**2, spreads[:, None] * widths)
        design = np.column_stack([solutions.by_slowing()[used], by_station])
        values, draws = _joint_step(solutions, design, unknowns, values, prior)
        # The share of each unknown that the picks, and not its prior, have settled.
        terms, settled = (
            each[SPEEDS:].reshape(2, -1) for each in (values, 1 - (draws**2).sum(axis=1) / prior)
        )
        squares = terms**2 + (1 - settled) * spreads[:, None] * widths
        settled = np.maximum(settled[:, is_fitted].sum(axis=1), 0)
        spreads = _drawn_to(usual, (terms**2 / widths).sum(axis=1), settled)
        widths = (_DELAY_FREEDOM + squares / spreads[:, None]) / (_DELAY_FREEDOM + 1)
        corrections = {
            (str(codes[at]), "PS"[phase]): Correction(float(delay_s), int(counts[phase, at]))
            for (phase, at), delay_s in np.ndenumerate(_by_phase(values))
            if is_fitted[at]
        }
        known = Calibration(
            corrections, (), Slowing(*values[:SPEEDS].round(4).tolist()), shares[0], shares[1]
        )
        solutions = Solutions(network.with_calibration(known), picks, solutions.groups(), is_rough=True)
        freedom = max(len(code) - 4 * len(groups) - settled.sum(), 1)
        shares = _variance_shares(solutions, shares, freedom)
    fit, left = solutions.fit, np.clip(shares[1], _MIN_VARIANCE_LEFT, 1)
    known = replace(
        known,
        corrections={
            key: each._replace(variance_left=float(left + (1 - left) / (1 + each.picks) ** 2))
            for key, each in corrections.items()
        },
        hypocentres=list(map(tuple, np.array([*coordinates(fit.vectors), fit.depth_km]).T.tolist())),
        pick_variance=float(shares[0]),
        path_variance=float(shares[1]),
        draws=np.concatenate([draws[:SPEEDS], *_by_phase(draws)[:, code_of_site]]).round(6).tolist(),
    )
    # Corrections from one cluster hold its own paths' errors, and elsewhere those paths have others.
    clustering = network.with_calibration(known).clustering(fit.vectors, fit.depth_km, solutions.scale_km, 1)
    of_paths = (solutions.delay_s[used] ** 2).sum() / network.model_variance(fit.travel_s[used]).sum()
    return replace(known, foreign_variance=float(2 * of_paths * np.median(clustering) ** 2))


def _by_phase(unknowns: Floats) -> Floats:
    """The stations' P and S delays."""
    of_both, of_s = np.split(unknowns[SPEEDS:], 2)
    return np.array([of_both, _S_DELAY_RATIO * of_both + of_s])


def _joint_step(
    solutions: Solutions, design: Floats, unknowns: Any, values: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """The unknowns after a Gauss-Newton step in which the earthquakes move too, and draws of their errors.

    Each pick has a row of `design`, its time's change with those of the unknowns that its row names. A draw
    is the step that noise alone would give.
    """
    fit, used, count = solutions.fit, np.nonzero(solutions.is_used), len(solutions.stations)
    by_origin = np.moveaxis(fit.jacobian, 1, -1).reshape(*solutions.is_used.shape, 4)[used]
    root = np.sqrt(solutions.weight()[used])
    entries = np.column_stack([design, by_origin]) * root[:, None]
    columns = np.column_stack([unknowns, len(values) + 4 * used[0][:, None] + np.arange(4)])
    starts = np.arange(len(root) + 1) * entries.shape[1]
    matrix = sparse.csr_array(
        (entries.ravel(), columns.ravel(), starts), (len(root), len(values) + 4 * count)
    )
    # The earthquakes' own priors are shared out, or a swarm's hundreds would add up to a certainty.
    damping = np.append(1 / prior, np.repeat(1 / (count * solutions.scale_km**2), 4))
    rng = np.random.default_rng(0)
    noise = matrix.T @ rng.normal(size=(len(root), _DRAWS))
    noise += np.sqrt(damping)[:, None] * rng.normal(size=noise.shape)
    gradient = matrix.T @ (root * solutions.misfit(fit)[0][used])
    gradient[: len(values)] -= values / prior
    normal = (matrix.T @ matrix + sparse.diags(damping)).tocsc()
    found = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(np.column_stack([gradient, noise]))
    return values + found[: len(values), 0], found[: len(values), 1:] / _DRAWS**0.5


def _variance_shares(solutions: Solutions, shares: Floats, freedom: float) -> Floats:
    """The shares of the usual picks' and paths' variances that make the residuals likeliest."""
    used = solutions.is_used
    residual_s = solutions.misfit(solutions.fit)[0][used] * np.sqrt(used.sum() / freedom)
    parts = np.array(
        [solutions.usual_variance[used], solutions.network.model_variance(solutions.fit.travel_s[used])]
    )
    for _ in range(30):
        variance = solutions.stated_variance[used] + shares @ parts
        excess = robust_weight(residual_s, np.sqrt(variance)) * residual_s**2
        counts = shares[:, None] * parts / variance * freedom / used.sum()
        shares = _drawn_to(_USUAL_SHARES, shares * (counts @ excess), counts.sum(axis=1))
    return shares


def _drawn_to(usual: Floats, squares: Floats, counts: Floats) -> Floats:
    """Variances from sums of squares, under a prior that allows any order of magnitude."""
    ratios = np.maximum(squares / (counts + 1e-9) / usual, _LEAST_SHARE)
    return usual * ratios ** (counts / (counts + _PRIOR_COUNT))
