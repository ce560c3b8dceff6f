"""A streaming graph with a state for each sensor, kept in the host's memory or on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnxruntime import OrtValue

from larzeh.errors import UsageError
from larzeh.pickers.model_file import ModelFile
from larzeh.pickers.outputs import CurveOrder

Samples = NDArray[np.float32]

# From this many sensors on, states of bytes save more than it costs to load the model a second time.
_MANY_SENSORS = 32


class States:
    """Steps the graph. Each sensor has a numbered slot for its state."""

    def __init__(self, file: ModelFile) -> None:
        sizes = [node.shape[-1] for node in file.session.get_inputs() if node.name == "state"]
        if not sizes or not isinstance(sizes[0], int):
            raise UsageError(f"{file.path}: a streaming model without a state; export it again")
        self._file, self._order = file, CurveOrder("stream", file.spec.outputs)
        self._states = np.zeros((0, sizes[0]), np.float32)
        self._codes: NDArray[np.uint8] | None = None

    def reset(self, slot: int) -> None:
        """Start a record in a slot, which may be a new one."""
        if slot >= _MANY_SENSORS and self._codes is None and (file := self._file.with_byte_state):
            floats, codes = np.split(self._states, [file.session.get_inputs()[2].shape[1]], axis=1)
            self._file, self._states, self._codes = file, floats.copy(), codes.astype(np.uint8)
        self._states = _cleared(self._states, slot)
        if self._codes is not None:
            self._codes = _cleared(self._codes, slot)

    def step(self, slots: Sequence[int], waveforms: Samples) -> Samples:
        """The curves of whole frames of some sensors, (sensors, curves, steps)."""
        curves = self._run(list(slots), waveforms)
        steps = waveforms.shape[2] // self._file.spec.geometry["curve_step_samples"]
        if curves.shape != (len(slots), self._order.count, steps):
            raise UsageError(f"{self._file.path}: its curves do not match its metadata; export it again")
        return self._order(curves)

    def _run(self, slots: list[int], waveforms: Samples) -> Samples:
        inputs: dict[str, Any] = {
            "waveforms": waveforms,
            "pending": waveforms[:, :, :0],
            "state": self._states[slots],
        }
        if self._codes is None:
            curves, self._states[slots] = self._file.run(["curves", "next_state"], inputs)
        else:
            outputs, inputs["codes"] = ["curves", "next_state", "next_codes"], self._codes[slots]
            curves, self._states[slots], self._codes[slots] = self._file.run(outputs, inputs)
        return curves


def _cleared(states: NDArray[Any], slot: int) -> NDArray[Any]:
    if slot >= len(states):
        states = np.pad(states, ((0, slot // 2 + slot + 1 - len(states)), (0, 0)))
    states[slot] = 0
    return states


@dataclass(eq=False)
class _Batch:
    slots: list[int]
    state: OrtValue


class BoundStates(States):
    """Leaves a batch's state on the device for as long as the same sensors step together."""

    def __init__(self, file: ModelFile) -> None:
        super().__init__(file)
        self._on_device: dict[int, _Batch] = {}

    def reset(self, slot: int) -> None:
        self._bring_back([slot])
        super().reset(slot)

    def _run(self, slots: list[int], waveforms: Samples) -> Samples:
        batch = self._on_device.get(slots[0])
        device = self._file.device.hardware, self._file.device.number
        if batch is None or batch.slots != slots:
            self._bring_back(slots)
            batch = _Batch(slots, OrtValue.ortvalue_from_numpy(self._states[slots], *device))
            self._on_device.update(dict.fromkeys(slots, batch))
        binding, pending = self._file.session.io_binding(), np.empty((len(slots), 3, 0), np.float32)
        with self._file.running():
            binding.bind_cpu_input("waveforms", waveforms)
            binding.bind_cpu_input("pending", pending)
            binding.bind_ortvalue_input("state", batch.state)
            binding.bind_output("curves", "cpu")
            binding.bind_output("next_state", *device)
            self._file.session.run_with_iobinding(binding)
            curves, batch.state = binding.get_outputs()
            return curves.numpy().copy()

    def _bring_back(self, slots: Sequence[int]) -> None:
        for batch in {self._on_device[slot] for slot in slots if slot in self._on_device}:
            self._states[batch.slots] = batch.state.numpy()
            for slot in batch.slots:
                del self._on_device[slot]
