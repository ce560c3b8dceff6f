"""What the pictures that Matplotlib draws have in common."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from larzeh.files import atomic_path

_IMAGE_ROWS = 400


def draw_levels(axes: Axes, decibels: Any, hertz: Any, length_s: float, floor_db: float) -> None:
    """Draw rows of rising frequency on a logarithmic axis, as an image, which is quicker than a mesh."""
    limits_hz = 0.98 * hertz[0], 1.02 * hertz[-1]
    axes.set(yscale="log", xlim=(0, length_s), ylim=limits_hz)
    axes.yaxis.set_major_formatter("{x:g}")
    rows = np.sqrt(hertz[1:] * hertz[:-1]).searchsorted(np.geomspace(*limits_hz, 2 * _IMAGE_ROWS + 1)[1::2])
    place: dict[str, Any] = {"origin": "lower", "extent": (0, 1, 0, 1), "transform": axes.transAxes}
    sampling: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest", "interpolation_stage": "data"}
    image = axes.imshow(decibels[rows], "magma", vmin=floor_db, vmax=0, **place, **sampling)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.008, 0, 0.012, 1)), label="dB from the peak")


def save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower())
