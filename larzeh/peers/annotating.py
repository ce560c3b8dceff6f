"""Larzeh's models behind SeisBench's `annotate` and `classify`."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import obspy
import seisbench.models as sbm
import seisbench.util as sbu
import torch

from larzeh.archive.annotating import as_stream, picks_and_curves
from larzeh.errors import UsageError
from larzeh.pickers.detector import Detector, load_detector
from larzeh.pickers.devices import Device
from larzeh.pickers.model_file import model_path, open_model
from larzeh.pickers.protocol import CurveSource, Picker
from larzeh.pickers.registry import DEFAULT_MODEL, load_picker
from larzeh.picks import Pick, Sensor
from larzeh.waveforms.reading import packets_from_stream

_LABELS = ["Detection", "P", "S"]
_DETECTION_THRESHOLD = 0.5


class Larzeh(sbm.WaveformModel):
    """A Larzeh picker or detector, by name or file, wherever SeisBench code expects a model.

    It takes `P_threshold`, `S_threshold` and `detection_threshold`. Windows, overlap and batches belong to
    the model file, so SeisBench's arguments for them have no effect. The caller's stream is never changed.
    `save` puts the model file itself in the weights, so `load` needs nothing else. `cuda` and `to` move it
    to a GPU, which needs onnxruntime-gpu, or else raise an error.

    Examples:
        >>> [pick.phase for pick in Larzeh.from_pretrained("stream").classify(obspy.read()).picks]
        ['P', 'S']
    """

    def __init__(self, model: str | Path = DEFAULT_MODEL, threads: int = 1, device: str = "cpu") -> None:
        super().__init__(component_order="ZNE", labels=_LABELS)
        self._options = dict[str, Any](threads=threads, device=device)
        self._open(model)

    def _open(self, model: str | Path) -> None:
        self._model = model
        self._spec = open_model(model).spec if model_path(model).is_file() else None
        self.sampling_rate = self._load({}).rate_hz

    @property
    def device(self) -> torch.device:
        chosen = Device.parse(self._options["device"])
        return torch.device(str(chosen) if chosen.hardware == "cuda" else "cpu")

    def to(self, device: Any = None, *_: Any, **__: Any) -> Self:
        """Run on this device from now on. The model file fixes the precision, so a dtype changes nothing."""
        if isinstance(device, torch.Tensor):
            device = device.device
        if device is not None and not isinstance(device, torch.dtype):
            options = self._options | {"device": f"cuda:{device}" if isinstance(device, int) else str(device)}
            self._load({}, options)
            self._options = options
        return self

    def cuda(self, device: Any = None) -> Self:
        return self.to("cuda" if device is None else device)

    def cpu(self) -> Self:
        return self.to("cpu")

    def to_preferred_device(self, verbose: bool = False) -> None:
        with suppress(UsageError):
            self.cuda()
        if verbose:
            print(f"Model device: {self.device}")

    def get_model_args(self) -> dict[str, Any]:
        """A model file travels in the saved weights, so only a picker that has none is named."""
        return {"model": DEFAULT_MODEL if self._spec else str(self._model)}

    def get_extra_state(self) -> torch.Tensor:
        content = model_path(self._model).read_bytes() if self._spec else b""
        return torch.from_numpy(np.frombuffer(content, np.uint8).copy())

    def set_extra_state(self, state: torch.Tensor) -> None:
        if len(state):
            self._folder = tempfile.TemporaryDirectory()
            path = Path(self._folder.name, "model.onnx")
            path.write_bytes(state.cpu().numpy().tobytes())
            self._open(path)

    @classmethod
    def from_pretrained(cls, name: str, *_: Any, **__: Any) -> "Larzeh":
        """A shipped model. Nothing is downloaded."""
        return cls(name)

    async def annotate_async(self, stream: obspy.Stream, copy: bool = True, **kwargs: Any) -> obspy.Stream:
        picker = self._load(kwargs)
        if not isinstance(picker, CurveSource):
            raise UsageError(f"{self._model} has no probability curves; call classify")
        return _run(picker, stream)[1]

    async def classify_async(self, stream: obspy.Stream, **kwargs: Any) -> sbu.ClassifyOutput:
        picker = self._load(kwargs)
        picks, curves = _run(picker, stream)
        if isinstance(picker, Detector):
            detections = sbu.DetectionList(
                sbu.Detection(
                    _trace_id(each.sensor), _time(each.start_ns), _time(each.end_ns), each.probability
                )
                for each in picker.take()
            )
        else:
            threshold = (self.default_args | kwargs).get("detection_threshold", _DETECTION_THRESHOLD)
            detections = self.detections_from_annotations(curves.select(channel="*_Detection"), threshold)
        converted = sbu.PickList(sorted(_converted(pick) for pick in picks))
        return sbu.ClassifyOutput(self.name, picks=converted, detections=detections)

    def _load(self, given: dict[str, Any], options: dict[str, Any] | None = None) -> Picker:
        given, options = self.default_args | given, options or self._options
        if self._spec and self._spec.kind == "detector":
            return load_detector(self._model, threshold=given.get("detection_threshold"), **options)
        parameters = {key.lower(): given[key] for key in ("P_threshold", "S_threshold") if key in given}
        return load_picker(self._model, parameters=parameters, **options)


def _run(picker: Picker, stream: obspy.Stream) -> tuple[list[Pick], obspy.Stream]:
    picks, curves = picks_and_curves(picker, packets_from_stream(stream))
    return picks, as_stream(curves, [f"Larzeh_{label}" for label in _LABELS])


def _converted(pick: Pick) -> sbu.Pick:
    return sbu.Pick(_trace_id(pick.sensor), pick.time, pick.time, pick.time, pick.probability, pick.phase)


def _trace_id(sensor: Sensor) -> str:
    return ".".join(sensor[:3])


def _time(time_ns: int) -> obspy.UTCDateTime:
    return obspy.UTCDateTime(ns=time_ns)
