"""A streaming graph rewritten, as it is loaded, into the form that ONNX Runtime runs fast on a GPU.

- Integer layers become float ones. CUDA has no kernel for them, and would convert to bytes and back at each.
- Convolutions become matrix products. cuDNN is asked for a new plan whenever a convolution's input changes
  shape, which a stream's does with nearly every call.
- Running sums are taken in blocks. The CUDA kernel adds up each output from the start, in quadratic time.

The file itself is not changed, so this serves every file that was ever exported.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from larzeh.pickers import onnx_format
from larzeh.pickers.onnx_format import FLOAT, UINT8, array_of, parse_model, whole_attributes

_SUM_BLOCK_FRAMES = 256
_TO_THE_END = 2**62
_SWAP_AXES = [0, 2, 1]


def for_gpu(content: bytes) -> bytes:
    model = parse_model(content)
    nodes, graph = list(model.graph.node), _Builder(model.graph)
    rules = _RULES | (_INTEGER_RULES if any(node.op_type == "QuantizeLinear" for node in nodes) else {})
    model.graph.ClearField("node")
    model.graph.ClearField("value_info")
    for node in nodes:
        rule = rules.get(node.op_type)
        graph.stand_for(node, rule(graph, node) if rule else None)
    return model.SerializeToString()


class _Builder:
    """Adds nodes to a graph, and knows which of its values are constants."""

    def __init__(self, graph: Any) -> None:
        self._graph, self._names = graph, (f"gpu/{number}" for number in count())
        self.constants: dict[str, Any] = {each.name: array_of(each) for each in graph.initializer}

    def constant(self, values: Any) -> str:
        name, values = next(self._names), np.asarray(values, getattr(values, "dtype", np.int64))
        self._graph.initializer.add(**onnx_format.tensor_fields(name, values))
        self.constants[name] = values
        return name

    def add(self, operator: str, *inputs: Any, **attributes: int | list[int]) -> str:
        """Add a node, and return its output's name. An input is a name, an array or whole numbers."""
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        fields = [onnx_format.attribute_fields(*each) for each in attributes.items()]
        node = self._graph.node.add(
            op_type=operator, input=names, output=[next(self._names)], attribute=fields
        )
        return node.output[0]

    def stand_for(self, node: Any, replacement: str | None) -> None:
        """Give a node's output the value of `replacement`, or with None keep the node."""
        if replacement:
            node = self._graph.node.add(op_type="Identity", input=[replacement], output=node.output)
        else:
            self._graph.node.append(node)
        if node.op_type == "Identity":
            self.constants[node.output[0]] = self.constants.get(node.input[0])
        elif node.op_type == "Constant":
            self.constants[node.output[0]] = array_of(node.attribute[0].t)


def _quantise(graph: _Builder, node: Any) -> str:
    """The same codes, as floats. Without the rounding, one pick in a hundred would differ from the CPU's."""
    scale, zero = (graph.constants[name] for name in node.input[1:])
    codes, limits = _linear(graph, node.input[0], 1 / scale, zero), np.iinfo(zero.dtype)
    return graph.add("Round", graph.add("Clip", codes, np.float32(limits.min), np.float32(limits.max)))


def _dequantise(graph: _Builder, node: Any) -> str:
    codes, scale, zero = map(graph.constants.get, node.input)
    assert scale is not None and zero is not None
    if codes is None:
        return _linear(graph, node.input[0], scale, -scale * zero)
    # Weights and biases have a scale for each output, which is their first axis.
    return graph.constant(((codes.T.astype(np.float32) - zero) * scale).T.astype(np.float32))


def _linear(graph: _Builder, values: str, factor: Any, offset: Any) -> str:
    scaled = values if factor == 1 else graph.add("Mul", values, np.float32(factor))
    return scaled if offset == 0 else graph.add("Add", scaled, np.float32(offset))


def _cast(graph: _Builder, node: Any) -> str | None:
    return graph.add("Cast", node.input[0], to=FLOAT) if whole_attributes(node)["to"] == UINT8 else None


def _blank(graph: _Builder, node: Any) -> str | None:
    """With no value given, ConstantOfShape makes float zeros."""
    are_codes = any(each.t.data_type == UINT8 for each in node.attribute)
    return graph.add("ConstantOfShape", node.input[0]) if are_codes else None


def _convolution(graph: _Builder, node: Any) -> str | None:
    """The taps side by side, times one matrix. The transposes cancel against their neighbours."""
    settings = whole_attributes(node)
    weight, bias = (graph.constants.get(name) for name in [*node.input, ""][1:3])
    is_plain = (
        settings.get("pads") == [0, 0] and settings.get("strides") == [1] and settings.get("group") == 1
    )
    if not is_plain or weight is None or bias is None:
        return None
    frames = graph.add("Transpose", node.input[0], perm=_SWAP_AXES)
    starts = [tap * settings.get("dilations", [1])[0] for tap in range(weight.shape[2])]
    if len(starts) > 1:
        taps = [
            graph.add("Slice", frames, [each], [each - starts[-1] or _TO_THE_END], [1]) for each in starts
        ]
        frames = graph.add("Concat", *taps, axis=2)
    mixed = graph.add("MatMul", frames, weight.T.reshape(-1, len(weight)))
    return graph.add("Transpose", graph.add("Add", mixed, bias), perm=_SWAP_AXES)


def _running_sum(graph: _Builder, node: Any) -> str | None:
    """The sums within each block of frames, plus the total of the blocks before it."""
    if graph.constants.get(node.input[1]) != 1 or any(whole_attributes(node).values()):
        return None
    shape = graph.add("Shape", node.input[0])
    batch, frames, rest = (graph.add("Slice", shape, [a], [b]) for a, b in ((0, 1), (1, 2), (2, _TO_THE_END)))
    blocks = graph.add("Div", graph.add("Add", frames, _SUM_BLOCK_FRAMES - 1), _SUM_BLOCK_FRAMES)
    filled = graph.add("Mul", blocks, _SUM_BLOCK_FRAMES)
    # The last block is filled up with the first frames again, whose sums are cut off at the end.
    places = graph.add("Mod", graph.add("Range", 0, graph.add("Squeeze", filled), 1), frames)
    blocked = graph.add(
        "Gather", node.input[0], graph.add("Reshape", places, [-1, _SUM_BLOCK_FRAMES]), axis=1
    )
    within = graph.add("CumSum", blocked, 2)
    before = graph.add("CumSum", graph.add("Slice", within, [-1], [_TO_THE_END], [2]), 1, exclusive=1)
    sums = graph.add(
        "Reshape", graph.add("Add", within, before), graph.add("Concat", batch, filled, rest, axis=0)
    )
    return graph.add("Slice", sums, [0], frames, [1])


_Rules = dict[str, Callable[[_Builder, Any], str | None]]
_RULES: _Rules = {"Conv": _convolution, "CumSum": _running_sum}
_INTEGER_RULES: _Rules = {
    "QuantizeLinear": _quantise,
    "DequantizeLinear": _dequantise,
    "Cast": _cast,
    "ConstantOfShape": _blank,
}
