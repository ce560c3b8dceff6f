import math

import torch

from larzeh.training.optimizers import Muon


def test_muon_steps_each_matrix_as_it_would_alone_along_its_own_singular_vectors():
    generator = torch.Generator().manual_seed(0)
    shapes = [(16, 40), (16, 20, 1, 3), (70, 16), (32, 32), (32, 96)]
    together, alone = ([torch.ones(shape, requires_grad=True) for shape in shapes] for _ in range(2))
    for first, second in zip(together, alone, strict=True):
        first.grad = second.grad = torch.randn(first.shape, generator=generator)
        Muon([second], lr=0.1, weight_decay=0.5).step()
    Muon(together, lr=0.1, weight_decay=0.5).step()
    torch.testing.assert_close(together, alone, atol=1e-4, rtol=0)
    for weight in together:
        step = (0.95 - weight.detach()).flatten(1)
        left, _, right = torch.linalg.svd(weight.grad.flatten(1), full_matrices=False)
        sizes = left.T @ step @ right.T / (0.1 * 0.2 * math.sqrt(max(step.shape)))
        torch.testing.assert_close(sizes, sizes.diag().diag(), atol=1e-3, rtol=0)
        assert sizes.diag().median() > 0.65 and sizes.max() < 1.25
