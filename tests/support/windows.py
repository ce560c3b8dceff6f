"""Training windows as arrays."""

import numpy as np
import torch

from larzeh.training.windows.curves import EARTHQUAKE, ONSET, label_curves


def block(source, count, start=0):
    return {name: values.numpy() for name, values in source.finish(*source.read(start, count)).items()}


def curves_of(p, s, length, others=()):
    """One window's labels and mask. `others` are a curve, a sample and whether it is certain."""
    onsets = np.array([(0, *each) for each in others], ONSET)
    certain = torch.tensor(onsets["certain"].tolist(), dtype=torch.float32)
    earthquakes = np.array([(0, p, s)], EARTHQUAKE)
    labels, mask = label_curves(torch.empty(1, 3, length), np.array([length]), earthquakes, onsets, certain)
    return labels[0].numpy(), mask[0].numpy()
