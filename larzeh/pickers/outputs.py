"""A model's curves by name. Its metadata lists the names in the order of the graph's rows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

CURVES = {
    "window": ("event", "P", "S"),
    "stream": ("event", "P", "S", "provisional"),
    "detector": (),
    "polarity": (),
    "second_look": (),
}
"""What each kind of model must give, in the order in which pickers read it and version 1 files hold it."""
ROW = {name: row for row, name in enumerate(CURVES["stream"])}


class CurveOrder:
    """Takes the curves that a kind of model must give out of a graph's output, and leaves any others."""

    def __init__(self, kind: str, outputs: Sequence[str]) -> None:
        self.count = len(outputs)
        rows = [outputs.index(name) for name in CURVES[kind]]
        self._rows = slice(len(rows)) if rows == list(range(len(rows))) else rows

    def __call__(self, curves: NDArray[np.float32]) -> NDArray[np.float32]:
        """From (batch, outputs, steps) to (batch, curves, steps)."""
        return curves[:, self._rows]
