import numpy as np
import obspy
import pytest


@pytest.fixture(scope="session")
def quake():
    """ObsPy's example earthquake in white noise, 90 s long, with P at 54.7 s."""
    record = np.array([obspy.read().select(component=code)[0].data for code in "ZNE"])
    record = np.diff(record, prepend=0) * np.minimum(np.arange(3000) / 100, 1)
    samples = np.random.default_rng(0).normal(0, record[:, 100:400].std(), (3, 9000))
    samples[:, 5000:8000] += record
    return samples.astype(np.float32)
