import numpy as np
import pytest


@pytest.fixture(scope="session")
def quake():
    """Makes 60 s of simulated Z, N, E at 100 Hz, with P at 20 s and S at 24 s."""

    def make(seed=0, sign=1, size=60.0):
        rng = np.random.default_rng(seed)
        times_s = np.arange(6000) / 100

        def wave(onset_s, hertz, decay_s):
            elapsed_s = (times_s - onset_s).clip(0)
            tones = [np.sin(2 * np.pi * hertz * each * elapsed_s) for each in rng.uniform(0.6, 1.4, 4)]
            return np.mean(tones, axis=0) * np.exp(-elapsed_s / decay_s)

        p = [share * wave(20, 9, 1.5) for share in (1, 0.3, 0.3)]
        s = [share * wave(24, 5, 1.5) for share in (0.6, 3, 2)]
        return (rng.standard_normal((3, 6000)) + sign * size * np.add(p, s)).astype(np.float32)

    return make
