"""What differs between training a picker and a detector."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from numpy.typing import NDArray
from torch import Tensor

from larzeh.datasets.records import Dataset
from larzeh.training.windows.feed import Batch, FixedSource, WindowSource


class TrainingTask(Protocol):
    """`model` is a `larzeh.models.protocol.TrainableNetwork`."""

    def training_examples(
        self, dataset: Dataset, model: Any, noise: Sequence[NDArray[Any]], seed: int
    ) -> WindowSource:
        """An endless series of examples."""
        ...

    def validation_examples(self, dataset: Dataset, model: Any) -> FixedSource: ...

    def loss(self, model: Any, batch: Batch) -> Tensor:
        """It must not wait for the device, as reading a value or copying from the host would."""
        ...

    def validate(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        """The loss, and counts that add up over batches and processes."""
        ...

    def summarise(
        self, counts: NDArray[Any], fixed: Mapping[str, float] | None = None
    ) -> tuple[dict[str, float], dict[str, float]]:
        """Metrics, `f1` among them, and the thresholds at which they hold. `fixed` ones are not chosen."""
        ...
