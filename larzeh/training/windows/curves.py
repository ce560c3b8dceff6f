"""A batch's picks as the curves that a network learns, and a mask of what they leave unknown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from larzeh.datasets.labels import EVENT, REACH_WIDTHS, USUAL_SHAPE, LabelShape, P, S, event_end
from larzeh.training.windows.tensors import SECOND, Array, sent

# An earthquake's picks, in samples. NaN is not picked.
EARTHQUAKE = np.dtype([("window", int), ("p", float), ("s", float)])
# A single P or S beside a record's main earthquake. One that is not certain is neither label nor noise.
ONSET = np.dtype([("window", "<i8"), ("curve", "<i8"), ("sample", "<f8"), ("certain", "?")])
Span = tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]
"""Windows, curves, starts and stops."""

# Nothing is taught this near a doubtful onset. It is the tolerance within which a pick counts as a hit.
_DOUBT = SECOND // 2
# After an onset of an earthquake that has no labels, it is unknown for this long whether it goes on.
_UNKNOWN_CODA = 10 * SECOND


def table(kind: np.dtype[Any], *values: ArrayLike) -> Array:
    """An array of EARTHQUAKE or ONSET, from a column or a single value for each field."""
    return np.rec.fromarrays(np.broadcast_arrays(*values), kind).view(kind, np.ndarray)


def labelled_onsets(arrivals: Array) -> Array:
    """An array of ONSET from samples of shape (windows, 2, arrivals), with NaN for none."""
    window, phase, _ = where = np.nonzero(np.isfinite(arrivals))
    return table(ONSET, window, P + phase, arrivals[where], True)


def label_curves(
    samples: Tensor,
    recorded: Array,
    earthquakes: Array,
    others: Array,
    certain: Tensor,
    shape: LabelShape = USUAL_SHAPE,
) -> tuple[Tensor, Tensor]:
    """Curves of the shape of `samples`, and a mask of int8 that is 0 where they are unknown, and else 1.

    Each record ends at its `recorded`. `certain` is 1 or 0 for each of the `others`, and on the device,
    because it may depend on the samples.
    """
    count, _, length = samples.shape
    window, p, s = (earthquakes[name] for name in ("window", "p", "s"))
    no_p, no_s, at = np.isnan(p), np.isnan(s), others["sample"]
    curves = samples.new_zeros(samples.shape)
    in_event = [
        (window, EVENT, p, np.where(no_s, p + SECOND, event_end(p, s))),
        (others["window"], EVENT, at, at + SECOND),
    ]
    _add_steps(curves, in_event, certain)
    curves[:, EVENT].cumsum_(dim=1).clamp_(max=1)
    picks = [table(ONSET, window, P, p, True), table(ONSET, window, S, s, True), others]
    _add_bumps(curves, np.concatenate(picks), torch.cat([certain.new_ones(2 * len(window)), certain]), shape)

    mask = samples.new_zeros(samples.shape, dtype=torch.int8)
    unknown: list[Span] = [
        *((np.arange(count), curve, recorded, length) for curve in (EVENT, P, S)),
        (window, EVENT, np.select([no_p, no_s], [0, p + SECOND], length), length),
        (window, P, np.where(no_p, 0, length), np.where(no_s, length, s)),
        (window, S, np.where(no_s, np.nan_to_num(p), length), length),
        (others["window"], others["curve"], at - _DOUBT, at + _DOUBT),
    ]
    _add_steps(mask, unknown, 1 - certain, -1)
    mask[:, :, 0].add_(1)
    mask.cumsum_(dim=2, dtype=torch.int8).clamp_(min=0)
    if len(others):
        codas = samples.new_zeros(count, 1, length)
        _add_steps(codas, [(others["window"], 0, at - _DOUBT, at + _UNKNOWN_CODA)], certain[:0], -1)
        mask[:, EVENT].mul_(codas[:, 0].cumsum_(dim=1).add_(1).clamp_(min=curves[:, EVENT]).to(torch.int8))
    return curves, mask


def _add_steps(planes: Tensor, spans: Sequence[Span], last_heights: Tensor, sign: int = 1) -> None:
    """Mark each span by a step up and a step down, which a running sum joins.

    The steps are of 1, but those of the last spans are `last_heights`. A span with a bound of NaN is empty.
    """
    _, rows, length = planes.shape
    window, row, start, stop = np.hstack([np.broadcast_arrays(*span) for span in spans])
    bounds = np.where(start < stop, [start, stop], 0).round().clip(0, length)
    heights = torch.cat([last_heights.new_ones(len(window) - len(last_heights)), last_heights])
    steps = sent(np.array([[sign], [-sign]], float) * (bounds < length), planes) * heights
    places = ((window * rows + row) * length + np.minimum(bounds, length - 1)).astype(np.int64)
    planes.view(-1).scatter_add_(0, sent(places.ravel(), planes), steps.flatten().to(planes.dtype))


def _add_bumps(curves: Tensor, onsets: Array, heights: Tensor, shape: LabelShape) -> None:
    length, reach = curves.shape[2], round(REACH_WIDTHS * max(shape.p_width_s, shape.s_width_s) * SECOND)
    centre = np.nan_to_num(onsets["sample"], nan=-2 * reach).clip(-2 * reach, length + 2 * reach)
    width_s = np.where(onsets["curve"] == P, shape.p_width_s, shape.s_width_s)
    first = (onsets["window"] * 3 + onsets["curve"]) * length
    nearest, first_place = sent([centre.round().astype(np.int64), first], curves).unsqueeze(2)
    centres, widths_s = sent([centre, width_s], curves).unsqueeze(2)
    places = nearest + torch.arange(-reach, reach + 1, device=curves.device)
    inside = places.clamp(0, length - 1)
    values = shape.bump(places - centres, widths_s) * (places == inside) * heights.unsqueeze(1)
    curves.view(-1).scatter_reduce_(0, (first_place + inside).flatten(), values.flatten(), "amax")
