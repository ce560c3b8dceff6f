"""The order in which training draws records."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

# A larger set may not fit in memory. The order does not depend on whether it does, so neither does a run.
SCATTERED_RECORDS = 100_000
# Records that are neighbours in a file cost one seek, but are often of one station, so runs are short.
RUN_RECORDS = 8


class DrawOrder:
    """An endless series of passes, each of which draws every row as often as its weight says.

    With equal weights, a pass has each row once. A large set is drawn in short runs of neighbours. Any
    part of the series follows from the seed alone, so workers, devices and resumed runs need share nothing.
    """

    def __init__(self, weights: ArrayLike, *seed: int) -> None:
        self._cumulative, self._seed = np.cumsum(weights, dtype=float), seed
        self._draws = int(np.count_nonzero(weights))
        self._latest = -1, np.empty(0, np.intp)

    def take(self, start: int, count: int, rng: Generator) -> NDArray[np.intp]:
        """`count` rows from a place in the series, shuffled so that no run stays together."""
        parts = [np.empty(0, np.intp)]
        while count:
            number, place = divmod(start, self._draws)
            parts.append(rng.permutation(self._pass(number)[place : place + count]))
            start, count = start + len(parts[-1]), count - len(parts[-1])
        return np.concatenate(parts)

    def _pass(self, number: int) -> NDArray[np.intp]:
        if self._latest[0] != number:
            rng, places = np.random.default_rng([*self._seed, number]), np.arange(self._draws)
            rows = self._cumulative.searchsorted((places + rng.random()) * self._cumulative[-1] / self._draws)
            run = RUN_RECORDS if self._draws > SCATTERED_RECORDS else 1
            runs = (places + rng.integers(run)) // run
            self._latest = number, rows[np.argsort(rng.permutation(runs[-1] + 1)[runs], kind="stable")]
        return self._latest[1]


def balanced(collections: pd.Series, among: ArrayLike, balance: float) -> NDArray[np.float64]:
    """Weights that add up to 1, or to 0 if `among` has no row. A `balance` of 1 evens out the collections."""
    numbers, chosen = pd.factorize(collections)[0], np.asarray(among, float)
    weights = chosen * np.maximum(np.bincount(numbers, chosen), 1)[numbers] ** -balance
    return weights / (weights.sum() or 1)
