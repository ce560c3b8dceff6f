"""The few fields of ONNX's format that are needed to edit a model file, since a station has no `onnx`.

Names and numbers are those of onnx.proto. Protobuf keeps every other field as it was.
"""

from functools import cache
from typing import Any

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from numpy.typing import NDArray

FLOAT, UINT8 = 1, 2
_DTYPES = {FLOAT: "<f4", UINT8: "u1", 3: "i1", 6: "<i4", 7: "<i8"}
_INT, _INTS = 2, 7
# Each field's name, number and type. A type in a list is repeated.
_MESSAGES: dict[str, list[tuple[str, int, str | list[str]]]] = {
    "Model": [("graph", 7, "Graph"), ("metadata_props", 14, ["Entry"])],
    "Entry": [("key", 1, "string"), ("value", 2, "string")],
    "Graph": [
        ("node", 1, ["Node"]),
        ("initializer", 5, ["Tensor"]),
        ("input", 11, ["Value"]),
        ("output", 12, ["Value"]),
        ("value_info", 13, ["bytes"]),
    ],
    "Value": [("name", 1, "string"), ("type", 2, "Type")],
    "Type": [("tensor_type", 1, "TensorType")],
    "TensorType": [("elem_type", 1, "int32"), ("shape", 2, "Shape")],
    "Shape": [("dim", 1, ["Dimension"])],
    "Dimension": [("dim_value", 1, "int64")],
    "Node": [
        ("input", 1, ["string"]),
        ("output", 2, ["string"]),
        ("op_type", 4, "string"),
        ("attribute", 5, ["Attribute"]),
    ],
    "Attribute": [
        ("name", 1, "string"),
        ("i", 3, "int64"),
        ("t", 5, "Tensor"),
        ("ints", 8, ["int64"]),
        ("type", 20, "int32"),
    ],
    "Tensor": [
        ("dims", 1, ["int64"]),
        ("data_type", 2, "int32"),
        ("name", 8, "string"),
        ("raw_data", 9, "bytes"),
    ],
}


def parse_model(content: bytes) -> Any:
    """A protobuf message, which `SerializeToString` turns into a model file again."""
    return _model_class().FromString(content)


def array_of(tensor: Any) -> NDArray[Any] | None:
    """A tensor's values, or None for a type or a storage that Larzeh's exports do not use for weights."""
    if tensor.data_type not in _DTYPES or not tensor.raw_data:
        return None
    return np.frombuffer(tensor.raw_data, _DTYPES[tensor.data_type]).reshape(tuple(tensor.dims))


def tensor_fields(name: str, values: NDArray[Any]) -> dict[str, Any]:
    data_type = next(code for code, dtype in _DTYPES.items() if values.dtype == dtype)
    return {"name": name, "dims": values.shape, "data_type": data_type, "raw_data": values.tobytes()}


def attribute_fields(name: str, value: int | list[int]) -> dict[str, Any]:
    if isinstance(value, list):
        return {"name": name, "type": _INTS, "ints": value}
    return {"name": name, "type": _INT, "i": value}


def whole_attributes(node: Any) -> dict[str, Any]:
    """A node's attributes as whole numbers or lists of them. One of any other type reads 0."""
    return {each.name: list(each.ints) if each.type == _INTS else each.i for each in node.attribute}


@cache
def _model_class() -> Any:
    schema = descriptor_pb2.FileDescriptorProto(name="model.proto")
    for name, fields in _MESSAGES.items():
        message = schema.message_type.add(name=name)
        for field_name, number, kind in fields:
            label, kind = ("LABEL_REPEATED", kind[0]) if isinstance(kind, list) else ("LABEL_OPTIONAL", kind)
            if kind in _MESSAGES:
                message.field.add(name=field_name, number=number, label=label, type_name=f".{kind}")
            else:
                message.field.add(name=field_name, number=number, label=label, type=f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(schema)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Model"))
