import contextlib
import math
import pickle
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal
from scipy.signal import find_peaks
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from larzeh.datasets.catalog import open_dataset
from larzeh.datasets.labels import EVENT, LabelShape, P, S
from larzeh.datasets.noise_pool import burst_onsets
from larzeh.datasets.records import Dataset
from larzeh.datasets.simulated import simulated_dataset
from larzeh.export.checkpoint import build_model
from larzeh.pickers.windowed import padded
from larzeh.training import optimizers
from larzeh.training.config import compose, plain_settings
from larzeh.training.picking import six_term_loss
from larzeh.training.run import _built
from larzeh.training.windows import augment, tensors
from larzeh.training.windows.curves import ONSET
from larzeh.training.windows.detector import DetectorWindows
from larzeh.training.windows.feed import Blocks, DevFeed, TrainingFeed
from larzeh.training.windows.picker import PickerDevWindows, PickerWindows
from larzeh.training.windows.picker_pieces import Augmentation, PickerPieces, Sampling
from tests.support.labelled_sets import write_set
from tests.support.windows import block, curves_of

CPU = torch.device("cpu")
CHANGES = [field.name for field in fields(Augmentation)]


class SharpOnset:
    """P, at sample 1500, is a thousand times the noise."""

    def read(self, row):
        samples = np.random.default_rng(row).standard_normal((3, 6000))
        samples[:, 1500:] *= 1 + 1000 * np.exp(-np.arange(4500) / 400)
        return samples.astype(np.float32)


def windows(seed=0, find_others=None, **chances):
    table = simulated_dataset(4).metadata.assign(is_noise=False, p_sample=1500.0, s_sample=1900.0)
    noise = [np.random.default_rng(9).standard_normal((3, 9000)).astype(np.float32)]
    dataset, chance = Dataset("sharp", table, SharpOnset()), Augmentation(**chances)
    pieces = PickerPieces(dataset, 3600, noise, chance, Sampling(noise_share=0), seed, find_others)
    return PickerWindows(pieces, chance)


def test_the_event_label_runs_from_p_to_s_plus_1_4_times_s_minus_p():
    curves, mask = curves_of(1000, 1500, 6000)
    assert np.flatnonzero(curves[EVENT])[[0, -1]].tolist() == [1000, 2199]
    assert (curves[P].argmax(), curves[S].argmax(), curves.max()) == (1000, 1500, 1)
    assert mask.all()


@pytest.mark.parametrize(
    ("shape", "halfway"), [("gaussian", math.exp(-1 / 8)), ("triangle", 0.5), ("box", 1)]
)
def test_labels_have_the_shape_and_widths_that_are_asked_for(shape, halfway):
    dataset = simulated_dataset(1)
    batch = block(PickerDevWindows(dataset, 6000, shape=LabelShape(shape, 0.4, 1.0)), 1)
    (p, s), curves = batch["picks"][0, :, 0].astype(int), batch["labels"][0]
    assert [curves[P, p], curves[P, p + 20], curves[S, s - 50]] == pytest.approx([1, halfway, halfway])


def test_a_data_sets_second_arrival_is_a_label_in_training_and_on_dev(tmp_path):
    write_set(tmp_path, 1)
    table = pd.read_csv(tmp_path / "metadata.csv").assign(trace_sampling_rate_hz=200)
    table.assign(trace_P_2_arrival_sample=table.trace_p_arrival_sample + 1000).to_csv(
        tmp_path / "metadata.csv"
    )
    dataset, chance = open_dataset(tmp_path), Augmentation(shift=0)
    training = PickerWindows(PickerPieces(dataset, 3000, [], chance, Sampling(), 0), chance)
    for source in (training, PickerDevWindows(dataset, 3000)):
        batch = block(source, 1)
        peaks, _ = find_peaks(batch["labels"][0, P], 0.9)
        assert np.diff(peaks).tolist() == [500] and batch["mask"][0, P, peaks].all()


def test_a_pass_of_the_detectors_published_recipe_has_each_record_once():
    dataset, read = simulated_dataset(20), []
    dataset.waveforms = lambda rows: read.extend(rows) or Dataset.waveforms(dataset, rows)
    DetectorWindows(dataset, 2560, augment=False, each_once=True).read(0, 20)
    assert sorted(read) == list(range(20))


def test_an_unpicked_s_is_masked_from_p_on():
    _, mask = curves_of(1000, math.nan, 6000)
    assert mask[P].all() and mask[S, :1000].all()
    assert not mask[S, 1000:].any() and not mask[EVENT, 1100:].any()


def test_a_certain_onset_is_a_label_a_doubtful_one_is_masked_and_both_have_an_unknown_coda():
    curves, mask = curves_of(100, 200, 6000, [(P, 1000, True), (S, 4000, False)])
    assert (curves[P, 1000], curves[S, 4000]) == (1, 0) and curves[EVENT, 1000:1100].all()
    assert mask[P].all() and np.flatnonzero(mask[S] == 0).tolist() == [*range(3950, 4050)]
    assert np.flatnonzero(mask[EVENT] == 0).tolist() == [
        *range(950, 1000),
        *range(1100, 2000),
        *range(3950, 5000),
    ]


def test_the_loss_is_six_weighted_terms_and_ignores_what_is_masked():
    logits, labels, mask = torch.zeros(1, 3, 4), torch.ones(1, 3, 4), torch.ones(1, 3, 4)
    logits[0, S], mask[0, S] = -50, 0
    loss = six_term_loss(logits, labels, mask, torch.tensor([1.0, 2, 4]), torch.tensor([8.0, 16, 32]))
    assert float(loss) == pytest.approx(3 * math.log(2) + 24 * 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_each_augmentation_changes_the_window_and_leaves_the_label_on_the_onset(change):
    base = {"noise": float(change in ("traffic", "faint_onset")), "shift": float(change != "shift")}
    plain, changed = block(windows(**base), 30), block(windows(**base | {change: 1.0}), 30)
    assert not np.array_equal(plain["waveforms"], changed["waveforms"])
    assert np.isfinite(changed["waveforms"]).all() and changed["waveforms"].shape == (30, 3, 3600)
    errors = []
    for waveforms, labels in zip(changed["waveforms"], changed["labels"], strict=True):
        onset = int(np.argmax(labels[P] > 0.99))
        if 200 < onset < 3400:
            power = (np.diff(waveforms[:, onset - 150 : onset + 150]) ** 2).sum(axis=0) + 1e-20
            before, after, count = power.cumsum()[:-1], power[::-1].cumsum()[-2::-1], np.arange(1, 299)
            aic = count * np.log(before / count) + count[::-1] * np.log(after / count[::-1])
            errors.append(abs(aic[20:-20].argmin() + 20 - 150))
    # Resampling rings before so sharp an onset, as a recorder's filter does.
    assert len(errors) > 15 and np.median(errors) <= {"low_rate": 30, "stretch": 10}.get(change, 5)


def test_a_block_depends_only_on_the_seed_and_its_place():
    everything = dict.fromkeys(CHANGES, 0.5)
    first, again, other = windows(**everything), windows(**everything), windows(1, **everything)
    block(again, 8, 24)
    expected = block(first, 8, 8)["waveforms"]
    assert np.array_equal(expected, block(pickle.loads(pickle.dumps(again)), 8, 8)["waveforms"])
    assert not np.array_equal(expected, block(other, 8, 8)["waveforms"])


def test_another_onset_moves_with_its_window_and_is_doubtful_once_noise_buries_it():
    def faint_p(records):
        return dict.fromkeys(records, np.array([(0, P, 1300, True)], ONSET))

    def labelled(**chances):
        made = block(windows(0, faint_p, **chances), 20)
        s = made["labels"][:, S].argmax(axis=1)
        rows = np.flatnonzero((s > 700) & (s < 3599))
        assert len(rows) > 8
        return made["labels"][rows, P, s[rows] - 600], made["mask"][rows, P, s[rows] - 600]

    assert np.min(labelled(short_record=1)) > 0.99 and np.max(labelled(noise=1)) < 0.01


def test_a_second_earthquake_is_labelled_where_the_coda_jumps():
    made, rises = block(windows(second_event=1, shift=0), 20), []
    for waveforms, labels in zip(np.diff(made["waveforms"]), made["labels"], strict=True):
        _, second = signal.find_peaks(labels[P], 0.9)[0]
        rises.append(waveforms[:, second : second + 50].std() / waveforms[:, second - 50 : second].std())
    assert min(rises) > 1.1 and np.median(rises) > 3


def test_a_short_record_is_padded_as_the_windowed_picker_pads_it():
    made, record = block(windows(short_record=1, shift=0), 4), SharpOnset().read
    for waveforms, labels, mask in zip(made["waveforms"], made["labels"], made["mask"], strict=True):
        start, count = 1500 - labels[P].argmax(), int(mask[P].sum())
        choices = [padded(record(row)[:, start : start + count], 3600, 100) for row in range(4)]
        assert min(np.abs(each - waveforms).max() for each in choices) < 0.01


def test_a_batch_is_filtered_as_scipy_filters_each_window():
    samples = torch.randn(2, 3, 1001, generator=torch.Generator().manual_seed(0))
    sections = np.vstack([signal.butter(2, hz, fs=100, output="sos") for hz in (2, 20)])
    expected = [
        signal.sosfilt(section[None], each) for section, each in zip(sections, samples.numpy(), strict=True)
    ]
    taps = torch.fft.irfft(tensors.response(sections, tensors.RESPONSE_SAMPLES, samples))
    np.testing.assert_allclose(tensors.convolve(samples, taps), expected, atol=1e-4)


def test_dropping_channels_never_drops_the_only_live_one():
    samples = torch.zeros(30, 3, 10)
    samples[:, 0] = 1
    dropped = augment.drop_channels(augment.Windows(samples, np.zeros((30, 2))), np.random.default_rng(0))
    assert dropped[:, 0].all()


class Numbered:
    def read(self, start, count):
        return torch.arange(start, start + count), None

    def finish(self, samples, plan):
        return {"waveforms": samples}


def numbers(feed):
    batches = [batch["waveforms"].tolist() for batch in feed]
    assert len(batches) == len(feed)
    return [number for batch in batches for number in batch]


def test_processes_and_epochs_share_no_window_and_a_feed_starts_at_any_step():
    feeds = [TrainingFeed(Blocks(Numbered(), CPU), 100, 6, 0, rank, 2) for rank in (0, 1)]
    first, second = ([numbers(feed) for feed in feeds] for _ in range(2))
    assert sorted(np.ravel([first, second])) == [*range(2400)]
    assert numbers(TrainingFeed(Blocks(Numbered(), CPU), 100, 2, 4, 1, 2)) == first[1][400:]


@pytest.mark.parametrize("count", [3, 256, 700])
def test_processes_validate_on_each_window_once(count):
    shares = [numbers(DevFeed(Blocks(Numbered(), CPU), count, 48, rank, 3)) for rank in range(3)]
    assert all(shares) and [number for share in shares for number in share] == [*range(count)]


class OneDevice(TorchDispatchMode):
    """Fails where a GPU would fail. Where it would wait, the meta device fails, since it has no values."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        given = [each for each in tree_leaves((arguments, keywords)) if isinstance(each, torch.Tensor)]
        assert len({each.device for each in given if each.ndim}) <= 1, function
        return function(*arguments, **keywords or {})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stream", "lcnn-sa", "polarity", "second-look"])
def test_windows_and_a_step_stay_on_the_device_and_never_wait_for_it(name, monkeypatch):
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: contextlib.nullcontext())
    chances = [f"task.augmentation.{change}=0.7" for change in CHANGES] if name == "stream" else []
    settings = plain_settings(compose([f"model={name}", *chances]))
    model, task = build_model(settings["model"]).to("meta"), _built("task", settings["task"])
    sources = [task.training_examples(simulated_dataset(12), model, [], 0)]
    sources += [windows(0, lambda rows: dict.fromkeys(rows, np.array([(0, P, 1300, True)], ONSET)), noise=1)]
    drawn = [(source, *source.read(0, 48)) for source in sources]
    optimizer = optimizers.Muon(model.parameters(), 0.01, 0.1)
    with OneDevice():
        batch, _ = (source.finish(samples.to("meta"), plan) for source, samples, plan in drawn)
        task.loss(model, batch).backward()
        optimizer.step()
    assert all(each.is_meta for each in batch.values()) and batch["waveforms"].dtype == torch.float32


def test_bursts_are_found_where_the_noise_jumps():
    noise = np.random.default_rng(0).standard_normal((3, 8000)).astype(np.float32)
    for onset in (2000, 6100):
        noise[:, onset : onset + 200] *= 3
    assert sorted(burst_onsets(noise)) == pytest.approx([2000, 6100], abs=30)
