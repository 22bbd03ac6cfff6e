import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

import podstep
from tampering import pack, unpack, with_member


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


def externalise(tensor):
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    tensor.ClearField("raw_data")
    return tensor


def add(graph, operator, *inputs, **attributes):
    output = f"added{len(graph.node)}"
    graph.node.append(helper.make_node(operator, inputs, [output], **attributes))
    return output


@pytest.mark.parametrize(
    "name", ["stepper.onnx", "start.onnx", "prepare.onnx", "prepared_stepper.onnx"]
)
def test_external_files_are_refused_in_every_graph(refuses, name):
    refuses(name, lambda graph: externalise(graph.initializer[0]), f"{name}.*external files")


def hidden():
    return externalise(numpy_helper.from_array(np.ones(3, np.float32), "hidden"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda g: add(g, "Add", "state", "state", value=hidden()),
            "attribute that is not allowed",
        ),
        (lambda g: g.sparse_initializer.add(values=hidden()), "external files"),
        *[(lambda g, x=x: add(g, x, "state"), x) for x in ("Constant", "Loop", "Scan", "Expand")],
        (lambda g: add(g, "Tanh", "state", domain="com.microsoft"), "not allowed"),
        (lambda g: setattr(g.input[0], "name", "other"), "disagrees with manifest"),
        (lambda g: b"not a graph", "not a valid ONNX graph"),
        (lambda g: b"\x08\x01" * 500_000, "limit"),
    ],
)
def test_a_graph_that_podstep_would_not_write_is_refused(refuses, change, message):
    refuses("stepper.onnx", change, message)
