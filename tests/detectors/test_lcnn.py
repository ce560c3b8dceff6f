import numpy as np
import pytest
import pywt
import torch

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.records import Dataset
from larzeh.errors import UsageError
from larzeh.models.attention import ATTENTION_BLOCKS
from larzeh.models.dwt import WaveletDecomposition
from larzeh.models.lcnn import FRAME_SAMPLES, BandEnergy, Lcnn
from larzeh.training.windows.detector import DetectorWindows
from tests.support.windows import block

WAVELETS = ["db10", "db4", "sym7", "coif4"]


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("length", [2559, 2560])
@pytest.mark.parametrize("wavelet", [*WAVELETS, "haar", "bior3.5"])
def test_the_layer_equals_pywavelets(wavelet, length):
    samples = noise(2, 3, length)
    expected = pywt.wavedec(samples.double().numpy(), wavelet, mode="reflect", level=6)
    for ours, theirs in zip(WaveletDecomposition(wavelet, 6)(samples), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-5)


@pytest.mark.parametrize("wavelet", WAVELETS)
def test_an_impulse_shows_at_its_own_time_in_every_band(wavelet):
    samples = noise(1, 3, 2560) * 1e-6
    samples[:, :, 1000] = 1
    peaks = BandEnergy(wavelet, 6, 2560)(samples)[0].argmax(dim=1) * FRAME_SAMPLES
    assert (peaks - 1000).abs().max() <= 128


def test_gain_offset_and_the_sensors_azimuth_change_no_feature():
    bands, samples = BandEnergy("db10", 6, 2560), noise(2, 3, 2560)
    rotation = torch.tensor([[1, 0, 0], [0, 0.6, 0.8], [0, -0.8, 0.6]])
    for changed in (samples * 1e-12, samples * 1e9, samples + 50, rotation @ samples):
        torch.testing.assert_close(bands(changed), bands(samples), atol=2e-3, rtol=0)


@pytest.mark.parametrize("attention", ATTENTION_BLOCKS)
def test_each_network_is_light_and_all_of_it_learns(attention):
    model, samples = Lcnn(attention), noise(3, 3, 2560)
    samples[0] = 0
    model.logits(samples).square().sum().backward()
    assert sum(weights.numel() for weights in model.parameters()) < 100_000
    assert all(0 < weights.grad.abs().sum() < torch.inf for weights in model.parameters())


@pytest.mark.parametrize("settings", [{"wavelet": "morl"}, {"attention": "x"}, {"window_samples": 3000}])
def test_a_wrong_setting_is_named(settings):
    with pytest.raises(UsageError, match=str(*settings.values())):
        Lcnn(**settings)


class Marked:
    """Short earthquake records from a 1 Hz site and long noise records from a 10 Hz one. Events are tall."""

    def __init__(self, table):
        self.onsets = table.p_sample

    def read(self, row):
        onset = self.onsets[row]
        length, hz = (6000, 10) if np.isnan(onset) else (int(onset) + 700, 1)
        samples = np.tile(np.sin(2 * np.pi * hz * np.arange(length) / 100, dtype=np.float32), (3, 1))
        if not np.isnan(onset):
            samples[:, int(onset) : int(onset) + 2] = 100
        return samples


def test_only_the_earthquake_tells_the_classes_apart():
    table = open_dataset("simulated:40").metadata
    drawn = block(DetectorWindows(Dataset("marked", table, Marked(table)), 2560, augment=False), 400)
    windows, labels = drawn["waveforms"][:, 0], drawn["labels"]
    windows /= np.percentile(np.abs(windows), 99, axis=1, keepdims=True)
    np.testing.assert_array_equal(windows.max(axis=1) > 50, labels)
    onsets = windows[labels == 1].argmax(axis=1)
    assert onsets.min() < 300 and onsets.max() > 2000
    assert (np.diff(windows) == 0).mean(axis=1).max() < 0.01, "padding shows"
    from_earthquake_site = np.abs(np.diff(windows[labels == 0])).max(axis=1) < 0.1
    assert 0.35 < from_earthquake_site.mean() < 0.65
