"""Sizes past which podstep refuses at once. All lie far above real use."""

MIB = 2**20

MANIFEST_BYTES = 4 * MIB
MANIFEST_DEPTH = 32
DIRECTORY_BYTES = MIB
"""Of a zip archive's list of members."""
MEMBERS = 1000
STEPPER_BYTES = 256 * MIB
"""Of all members together, but for those that grow with the mesh."""
MEMBER_BYTES = 64 * 1024 * MIB
INFLATION = 100
FREE_INFLATION_BYTES = 64 * MIB
"""Compressed members may unpack to this plus `INFLATION` times the size of the archive."""

STATE_SIZE = 2048
"""And so the rank."""
WIDTH = 16384
"""Of a layer, and of any other row of numbers in a step."""
DEGREE = 256
GRAPH_WIDTH = 2**16
"""Numbers that a graph computes in one step of one run."""
GRAPH_FIELDS = 200_000
"""Of all protobuf messages in one ONNX graph."""

STEPS = 10**8
"""Steps times batch, in one call."""
VALUES = 2**31
"""Numbers in one result."""
