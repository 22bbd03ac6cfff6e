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
DEGREE = 256
"""Of a polynomial of the parameters, in a bundle of format 1."""
OPERATIONS = 20_000
SUBSTEPS = 64
"""In one step of a continuous model."""
PROGRAM_NUMBERS = 2**25
"""That a program computes for one run, of which `STEP_NUMBERS` may be computed at each step."""
STEP_NUMBERS = 2**20
MULTIPLY_ADDS = 2**34
GRAPH_FIELDS = 400_000
"""Of all protobuf messages in one ONNX graph."""

STEPS = 10**8
"""Steps times batch, in one call."""
VALUES = 2**31
"""Numbers in one result."""
REGIONS = 100_000
"""Named parts of a mesh."""
