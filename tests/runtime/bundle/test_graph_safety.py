import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import helper, numpy_helper

import podstep
from podstep.bundle import open_bundle
from podstep.bundle.graphs import BATCH, ROLLOUT, STEP, check_graph, graph_ports
from tampering import flipped, pack, unpack, with_member


@pytest.fixture
def refuses(written, tmp_path):
    def check(name, change, message):
        members = unpack(written()[1])
        model = onnx.load_from_string(members[name])
        content = change(model.graph)
        content = content if isinstance(content, bytes) else model.SerializeToString()
        with pytest.raises(podstep.PodstepError, match=message):
            podstep.load(
                pack(with_member(members, name, content), tmp_path / "bad.zip")
            ).self_test()

    return check


def body_of(graph):
    return next(a.g for a in graph.node[-1].attribute if a.name == "body")


def externalise(tensor):
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    tensor.ClearField("raw_data")
    return tensor


def add(graph, operator, *inputs, **attributes):
    output = f"added{len(graph.node)}"
    graph.node.append(helper.make_node(operator, inputs, [output], **attributes))
    return output


def constant(graph, shape):
    graph.initializer.append(numpy_helper.from_array(np.ones(shape, np.float32), "added"))
    return "added"


@pytest.mark.parametrize("name", ["stepper.onnx", "start.onnx", STEP, ROLLOUT])
def test_external_files_are_refused_in_every_graph(refuses, name):
    refuses(name, lambda graph: externalise(graph.initializer[0]), f"{name}.*external files")


def test_external_files_are_found_wherever_they_hide(refuses):
    tensor = externalise(numpy_helper.from_array(np.ones(3, np.float32), "hidden"))
    refuses(BATCH, lambda graph: externalise(body_of(graph).initializer[0]), "external files")
    refuses(STEP, lambda graph: add(graph, "Constant", value=tensor), "external files")
    refuses(STEP, lambda graph: graph.sparse_initializer.add(values=tensor), "external files")


@pytest.mark.parametrize("operator", ["Loop", "If", "Scan", "Expand", "ConstantOfShape"])
def test_operators_that_loop_or_allocate_are_refused(refuses, operator):
    refuses("stepper.onnx", lambda graph: add(graph, operator, "state"), operator)
    refuses(ROLLOUT, lambda graph: add(body_of(graph), operator, "before"), operator)


def double_often(graph):
    value = "row"
    for _ in range(40):
        value = add(graph, "Concat", value, value, axis=-1)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (STEP, double_often, "limit"),
        (STEP, lambda g: add(g, "Concat", "row", "row", axis=0), "any size"),
        (STEP, lambda g: add(g, "Add", "row", constant(g, (99, 1))), "broadcast"),
        (STEP, lambda g: add(g, "Gemm", "row", constant(g, (1, 9)), transA=1), "any size"),
        (STEP, lambda g: add(g, "Tanh", "row", domain="com.microsoft"), "not allowed"),
        (STEP, lambda g: g.initializer[0].dims.__setitem__(0, 10**9), "larger than its data"),
        (ROLLOUT, lambda g: add(body_of(g), "Tanh", "signals"), "does not work on rows"),
        (STEP, lambda g: setattr(g.input[0], "name", "other"), "disagrees with manifest"),
        (STEP, lambda g: b"not a graph", "not a valid ONNX graph"),
        (STEP, lambda g: b"\x08\x01" * 300_000, "limit"),
        (STEP, lambda g: add(g, "Add", "row", "state"), "onnxruntime cannot run"),
        (STEP, lambda g: setattr(g.node[-1], "op_type", "Sub"), "fails its self-test"),
        (BATCH, lambda g: setattr(body_of(g).node[-2], "op_type", "Sub"), "fails its self-test"),
    ],
)
def test_a_forged_graph_is_refused(refuses, name, change, message):
    refuses(name, change, message)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(position=st.integers(0, 10**6), bit=st.integers(0, 7))
def test_whatever_passes_has_only_harmless_nodes_for_onnx_too(written, position, bit):
    surrogate, path = written(rank=1, hidden=(1,), outputs=1)
    original = open_bundle(path).graphs[ROLLOUT]
    content = flipped(original, position % len(original), bit)
    try:
        check_graph(ROLLOUT, content, graph_ports(surrogate)[ROLLOUT])
    except podstep.PodstepError as error:
        assert ROLLOUT in str(error)
        return
    try:
        graph = onnx.load_from_string(content).graph
    except Exception as error:
        assert type(error).__name__ == "DecodeError"
    else:
        assert {node.op_type for node in graph.node} <= {"MatMul", "Add", "Scan"}
