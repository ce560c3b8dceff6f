"""What training and export ask of a network. A user's own architecture needs `TrainableNetwork` alone."""

from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from larzeh.models.stream_graph import StreamGraph
from larzeh.pickers.model_file import ModelSpec


@runtime_checkable
class TrainableNetwork(Protocol):
    """A torch module on waveforms of shape (batch, 3, window_samples): Z, N, E at 100 Hz, at any scale."""

    window_samples: int

    def logits(self, waveforms: Tensor) -> Tensor:
        """What the loss reads: (batch, curves, steps) for a picker, and (batch,) for a detector.

        A picker's first curves are event, P and S. If it has a step only every few samples, its attribute
        `curve_step` says how many.
        """
        ...

    def forward(self, waveforms: Tensor) -> Tensor:
        """What is exported: probabilities, with one for each sample if it is a picker."""
        ...

    def spec(self, name: str, thresholds: dict[str, float], provenance: dict[str, Any]) -> ModelSpec:
        """The model file's metadata."""
        ...


@runtime_checkable
class StreamingNetwork(TrainableNetwork, Protocol):
    """A network whose spec is of the kind `stream`."""

    def graph(self) -> StreamGraph:
        """The form that is exported, which takes any number of samples and a state."""
        ...
