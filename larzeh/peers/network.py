"""A pretrained SeisBench model under the contract of a Larzeh model file."""

import hashlib
import json
import re
from typing import Any

import seisbench
import seisbench.models as sbm
import torch
from torch import Tensor, nn

from larzeh.errors import UsageError
from larzeh.models.peers import Inputs
from larzeh.peers.loading import load_seisbench
from larzeh.pickers.model_file import ModelSpec

_LABELS = {"event": "(?i)detection", "P": "P[gn]?", "S": "S[gn]?"}
_DEFAULT_THRESHOLD = 0.3


class Peer(nn.Module):
    """Windows of Z, N, E to curves of event, P, S; or to one probability, if the model picks no phases."""

    def __init__(self, source: str | sbm.WaveformModel, as_detector: bool = False) -> None:
        super().__init__()
        name = source if isinstance(source, str) else source.name
        self.model, label = load_seisbench(source) if isinstance(source, str) else (source, name)
        labels = [] if callable(self.model.labels) else list(self.model.labels or [])
        self.columns = {
            key: [column for column, text in enumerate(labels) if re.fullmatch(pattern, str(text))]
            for key, pattern in _LABELS.items()
        }
        _check_supported(self.model, self.columns, name)
        self.window_samples: int = self.model.in_samples
        self.inputs = Inputs(self.model)
        self.spec = self._describe(label, as_detector or not self.columns["P"] + self.columns["S"])
        self.eval()

    def forward(self, waveforms: Tensor) -> Tensor:
        curves = self.curves(waveforms)
        return curves[:, 0].amax(dim=1) if self.spec.kind == "detector" else curves

    def curves(self, waveforms: Tensor) -> Tensor:
        # Blinding is left to the picker, which still trusts a window's ends where no other window reaches.
        arguments = {**self.model.default_args, "blinding": (0, 0), "sampling_rate": self.model.sampling_rate}
        prepared = self.model.annotate_batch_pre(self.inputs(waveforms), arguments)
        prepared, piggyback = prepared if isinstance(prepared, tuple) else (prepared, None)
        outputs = self.model.annotate_batch_post(self.model(prepared), piggyback, arguments)
        outputs = (outputs[..., None] if outputs.dim() == 2 else outputs).transpose(1, 2)
        event, p, s = (outputs[:, each].amax(dim=1) if each else None for each in self.columns.values())
        p, s = (outputs[:, 0] * 0 if curve is None else curve for curve in (p, s))
        return torch.stack([torch.maximum(p, s) if event is None else event, p, s], dim=1)

    @property
    def sha256(self) -> str:
        """Names the weights and all that shapes their output."""
        digest = hashlib.sha256(self.spec.to_json().encode())
        digest.update(json.dumps(self.model.get_model_args(), sort_keys=True, default=str).encode())
        for tensor in self.model.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
        return digest.hexdigest()

    def _setting(self, *keys: str, otherwise: Any) -> Any:
        """What `annotate` would use: the weights' own value, or else their class's."""
        defaults = {
            key: value for key, (_, value) in self.model._annotate_args.items()
        } | self.model.default_args
        return next((defaults[key] for key in keys if key in defaults), otherwise)

    def _describe(self, label: str, as_detector: bool) -> ModelSpec:
        window, rate_hz = self.window_samples, float(self.model.sampling_rate)
        provenance = {
            "seisbench": seisbench.__version__,
            "citation": self.model.citation,
            "weights": self.model.weights_docstring,
            "event_curve": bool(self.columns["event"]),
            "parameters": sum(tensor.numel() for tensor in self.model.parameters()),
        }
        if as_detector:
            event = {"event": self._setting("detection_threshold", otherwise=_DEFAULT_THRESHOLD)}
            return ModelSpec(
                "detector", label, event, {"window_samples": window}, rate_hz, provenance=provenance
            )
        thresholds = {
            phase: float(self._setting(f"{phase}_threshold", "*_threshold", otherwise=_DEFAULT_THRESHOLD))
            for phase in "PS"
        }
        overlap = self._setting("overlap", otherwise=0)
        blind_start, blind_end = self._setting("blinding", otherwise=(0, 0))
        geometry = {
            "window_samples": window,
            "hop_samples": window - int(overlap * window if overlap < 1 else overlap),
            "blind_start_samples": int(blind_start),
            "blind_end_samples": int(blind_end),
            "context_samples": self.inputs.context_samples,
            "keep_highest": int(self._setting("stacking", otherwise="avg").lower() == "max"),
        }
        return ModelSpec("window", label, thresholds, geometry, rate_hz, provenance=provenance)


def _check_supported(model: sbm.WaveformModel, columns: dict[str, list[int]], name: str) -> None:
    own_stream_step = type(model).annotate_stream_pre is not sbm.WaveformModel.annotate_stream_pre
    if not any(columns.values()):
        reason = "gives no P, S or detection curve"
    elif model.output_type != "array" or tuple(model.pred_sample) != (0, model.in_samples):
        reason = "gives no curve over its whole window"
    elif own_stream_step or not model.component_order or not model.sampling_rate:
        reason = "does not take plain three-component windows"
    else:
        return
    raise UsageError(f"{name}: {type(model).__name__} {reason}; run it in SeisBench itself")
