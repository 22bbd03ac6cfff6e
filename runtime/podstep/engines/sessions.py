"""onnxruntime, set up for small graphs. It is imported only once a graph is to be run."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from podstep.errors import PodstepError

# Official builds of onnxruntime otherwise send telemetry, and podstep opens no connection.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def open_session(graph: bytes, *, plan_memory: bool = False) -> Any:
    """Return an `InferenceSession` that runs on the calling thread alone.

    A plan of the memory saves time in a loop, but one is kept for each shape that the graph meets.
    """
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # Left to guess, it could take the bytes for its own format, which podstep has not checked.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    options.log_severity_level = 4
    options.enable_mem_pattern = plan_memory
    return onnxruntime.InferenceSession(
        graph, options, providers=["CPUExecutionProvider"], enable_fallback=0
    )


def bound_call(session: Any, binding: Any) -> tuple[Callable[[Any, None], object], Any]:
    """Return `run` and `handle`, such that `run(handle, None)` runs the session on its binding.

    The public call adds a fifth to a step, so the private one behind it is taken if a trial works.
    """
    try:
        run, handle = session._sess.run_with_iobinding, binding._iobinding
        run(handle, None)
    except (AttributeError, TypeError):
        return session.run_with_iobinding, binding
    return run, handle


@contextmanager
def running() -> Iterator[None]:
    """Report a failure of onnxruntime, whose exceptions have no common base, as one of ours."""
    try:
        yield
    except PodstepError:
        raise
    except MemoryError:
        raise PodstepError("Out of memory. Roll out fewer steps or a smaller batch.") from None
    except Exception as error:
        raise PodstepError(
            f"onnxruntime cannot run the model: {error}. Build the bundle again, or else reinstall "
            "onnxruntime (before 1.19 it needs numpy<2)."
        ) from error
