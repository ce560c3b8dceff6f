"""A streaming graph rewritten so that its layers' past goes in and out as the bytes that it is.

A model file has one `state` of floats, which is simplest to call. Most of that is 8-bit codes, and with short
packets from many sensors a quarter of the time would go on copying and converting them.
"""

from larzeh.pickers.onnx_format import FLOAT, UINT8, array_of, parse_model, whole_attributes


def with_byte_state(content: bytes) -> bytes | None:
    """The end of `state` becomes the input `codes`, and that of `next_state` the output `next_codes`.

    Gives None for a graph whose state does not end in codes, such as one that was exported in float.
    """
    model = parse_model(content)
    graph = model.graph
    makers = {name: node for node in graph.node for name in node.output}
    casts = [node for node in graph.node if node.op_type == "Cast" and node.input[0] in makers]
    found = [
        (split, cast)
        for cast in casts
        if whole_attributes(cast)["to"] == UINT8
        and (split := makers[cast.input[0]]).input[:1] == ["state"]
        and split.output[1:] == cast.input
    ]
    if not found:
        return None
    (split, narrow), join = found[0], makers["next_state"]
    widen = makers[join.input[-1]]
    sizes = array_of(makers[split.input[1]].attribute[0].t)
    assert sizes is not None
    del join.input[-1], split.input[1:], split.output[1:]
    narrow.input[0], widen.output[0] = "codes", "next_codes"
    for node in (split, narrow, widen):
        node.op_type = "Identity"
        node.ClearField("attribute")
    for ends, prefix in ((graph.input, ""), (graph.output, "next_")):
        del ends[-1]
        for name, kind, size in zip(("state", "codes"), (FLOAT, UINT8), sizes.tolist(), strict=True):
            shape = {"dim": [{}, {"dim_value": size}]}
            ends.add(name=prefix + name, type={"tensor_type": {"elem_type": kind, "shape": shape}})
    graph.ClearField("value_info")
    return model.SerializeToString()
