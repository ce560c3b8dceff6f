"""A torch module to a model file, which is written only if it gives torch's answers."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from larzeh import __version__
from larzeh.errors import InputError
from larzeh.files import atomic_path
from larzeh.pickers.devices import open_session
from larzeh.pickers.model_file import METADATA_KEY, ModelSpec

OPSET = 17
TOLERANCE = 1e-4
# torch imitates integer layers in float, so a value on the edge between two codes may get the other one.
INTEGER_TOLERANCE = 0.05
_NAMES = {
    "window": (["waveforms"], ["curves"]),
    "detector": (["waveforms"], ["probability"]),
    "polarity": (["waveforms"], ["probability"]),
    "second_look": (["waveforms"], ["probability"]),
    "stream": (["waveforms", "pending", "state"], ["curves", "next_pending", "next_state"]),
}


def write_model(
    module: nn.Module,
    spec: ModelSpec,
    example_inputs: Sequence[Tensor],
    path: Path,
    inner: Mapping[str, bytes] | None = None,
) -> None:
    """Write a module as a model file. `inner` has other model files by their kind, to be kept inside it."""
    graph = model_bytes(module, spec, example_inputs, str(path), inner)
    with atomic_path(path) as scratch:
        scratch.write_bytes(graph)


def model_bytes(
    module: nn.Module,
    spec: ModelSpec,
    example_inputs: Sequence[Tensor],
    source: str,
    inner: Mapping[str, bytes] | None = None,
) -> bytes:
    """The batch size is left free, and so is the number of samples of a `stream` model."""
    model = _traced(module.eval(), spec, tuple(example_inputs))
    model.producer_name, model.producer_version = "larzeh", __version__
    held = {f"{METADATA_KEY}.{kind}": base64.b64encode(file).decode() for kind, file in (inner or {}).items()}
    onnx.helper.set_model_props(model, {METADATA_KEY: spec.to_json(), **held})
    graph = model.SerializeToString()
    # Another batch size than the traced one shows that it is free.
    inputs = [torch.cat([each, each[:1]]) for each in example_inputs]
    difference = _largest_difference(module, graph, inputs, source)
    is_integer = any(node.op_type == "QuantizeLinear" for node in model.graph.node)
    tolerance = INTEGER_TOLERANCE if is_integer else TOLERANCE
    if not difference <= tolerance:
        raise InputError(
            f"{source}: not written, because its output differs from torch's by {difference:.2g}, over "
            f"{tolerance:g}; the weights may be damaged, or a layer may not translate to ONNX"
        )
    return graph


def _traced(module: nn.Module, spec: ModelSpec, inputs: tuple[Tensor, ...]) -> onnx.ModelProto:
    input_names, output_names = _NAMES[spec.kind]
    free = {name: {0: "batch"} for name in (*input_names, *output_names)}
    if spec.kind == "stream":
        for name in ("waveforms", "pending", "curves", "next_pending"):
            free[name][2] = f"{name}_length"
    written = io.BytesIO()
    with warnings.catch_warnings():
        # The tracer warns of anything that it might have frozen. The parity check is what settles that.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module,
            inputs,
            written,  # type: ignore[arg-type]
            input_names=input_names,
            output_names=output_names,
            dynamic_axes=free,
            opset_version=OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(written.getvalue())
    if spec.kind == "stream":
        _allow_no_frames(model.graph)
    return model


def _allow_no_frames(graph: onnx.GraphProto) -> None:
    """A call may bring less than a frame, and by default Reshape reads a size of 0 as "keep this size"."""
    for node in graph.node:
        if node.op_type == "Reshape":
            del node.attribute[:]
            node.attribute.append(onnx.helper.make_attribute("allowzero", 1))


def _largest_difference(module: nn.Module, graph: bytes, inputs: list[Tensor], source: str) -> float:
    """Absolute for probabilities, and relative for the larger numbers in a state."""
    with torch.no_grad():
        expected = module(*inputs)
    session = open_session(graph, source)
    feed = {node.name: each.numpy() for node, each in zip(session.get_inputs(), inputs, strict=True)}
    differences = [
        np.abs(actual - wanted.numpy()).max(initial=0) / np.abs(wanted.numpy()).max(initial=1)
        if actual.shape == wanted.shape
        else np.inf
        for actual, wanted in zip(
            session.run(None, feed), expected if isinstance(expected, tuple) else [expected], strict=True
        )
    ]
    return float(np.max(differences))
