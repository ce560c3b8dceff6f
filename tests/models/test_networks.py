import numpy as np
import pytest
import pywt
import torch

from larzeh.export.checkpoint import load_checkpoint
from larzeh.models.filter_bank import causal_wavelet
from larzeh.models.peak_mass import PeakMass
from larzeh.models.scalogram import Scalogram


def burst(samples, seed=0):
    clock = torch.arange(samples) - samples // 3
    envelope = 1 + 20 * (clock > 0) * torch.exp(-clock.abs() / 300)
    return torch.randn(2, 3, samples, generator=torch.Generator().manual_seed(seed)) * envelope


@pytest.mark.parametrize(("wavelet", "slow_bands"), [("cgau2", 1), ("cmor1.5-1.0", 1), ("mexh", 0)])
def test_scalogram_is_the_power_of_pywavelets_transform(wavelet, slow_bands):
    layer, waveforms = Scalogram(wavelet, [2, 5, 11, 20], 100.0, 2, 5), burst(2000)
    power = np.abs(pywt.cwt(waveforms.double().numpy(), layer.scales, wavelet)[0][..., ::2]) ** 2
    power[:slow_bands] = power[:slow_bands, ..., 2::5].repeat(5, axis=3)
    wanted = np.sqrt([power[:, :, 0], power[:, :, 1] + power[:, :, 2]]).transpose(2, 0, 1, 3)
    found = torch.einsum("bcrt,rfs->bcfts", layer(waveforms), layer.cells).flatten(3).sqrt().numpy()
    assert np.abs(found - wanted)[..., 200:-200].max() < 0.002 * wanted.max()


def test_the_first_convolution_of_multitask_gives_what_it_would_on_the_drawn_scalogram():
    net, _ = load_checkpoint("multitask")
    with torch.no_grad():
        reads, shape = net.features(burst(6000))
        drawn = torch.einsum("bcrt,rfs->bcfts", reads.unflatten(1, (2, -1)), net.scalogram.cells).flatten(3)
        wanted = net.to_fine[0][0](torch.cat([drawn, drawn + shape.unsqueeze(3)], dim=1))
        torch.testing.assert_close(net._first_convolution(reads, shape), wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize("frequency_hz", [2.3, 6.0, 15.0, 34.0])
def test_causal_wavelet_passes_its_band_and_not_the_microseism(frequency_hz):
    response = np.abs(np.fft.fft(causal_wavelet(frequency_hz, 70), 1000))
    assert response.argmax() / 10 == pytest.approx(frequency_hz, rel=0.3)
    assert response[2] < 0.01 * response.max()


def test_a_bump_counts_by_its_area_and_only_if_an_event_follows():
    offset_s = torch.arange(-20, 21) / 50
    sharp, wide = (torch.exp(-0.5 * (offset_s / width_s) ** 2) * 0.1 / width_s for width_s in (0.1, 0.2))
    events = torch.stack([offset_s > 0, offset_s > 0, offset_s > 9]).float()
    bumps = torch.stack([events, torch.stack([sharp, wide, sharp]), torch.zeros(3, 41)], dim=1)
    certain, vague, lone = PeakMass(20, 50.0)(bumps)[:, 1, 0].tolist()
    assert 1 > certain > vague > 0.8 and lone == 0


def test_the_exported_form_of_the_streaming_network_gives_the_trained_forms_curves():
    net, _ = load_checkpoint("stream")
    graph, waveforms = net.graph().eval(), burst(6000)
    geometry = net.spec("", {"P": 1, "S": 1, "provisional": 1}, {}).geometry
    late, early = (geometry[f"{key}_delay_samples"] // 2 for key in ("late", "early"))
    with torch.no_grad():
        wanted, pieces, carried = net(waveforms), [], graph.start(2)
        for piece in waveforms.split([13, 2, 985, 5000], dim=2):
            curves, *carried = graph(piece, *carried)
            pieces.append(curves)
    found = torch.cat(pieces, dim=2)
    assert wanted[:, 1].max() > 0.3
    torch.testing.assert_close(found[:, :3, late + 50 :], wanted[:, :3, 50 : 3000 - late], atol=1e-4, rtol=0)
    torch.testing.assert_close(found[:, 3, early : early + 2800], wanted[:, 3, :2800], atol=1e-4, rtol=0)


def test_multitask_gives_three_probabilities_a_sample_whatever_the_units_and_offset():
    net, _ = load_checkpoint("multitask")
    with torch.no_grad():
        curves, other = net(burst(6000)), net(burst(6000) * 1e-7 + 1e-5)
    assert curves.shape == (2, 3, 6000)
    assert abs(int(curves[0, 1].argmax()) - 2000) < 15
    torch.testing.assert_close(other, curves, atol=1e-3, rtol=0)
