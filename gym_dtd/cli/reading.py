"""The flags that say how a trace is read."""

from typing import TYPE_CHECKING

from gym_dtd.cli import output
from gym_dtd.cli.options import Options, given

if TYPE_CHECKING:
    from gym_dtd.traces import Trace

TRACE_OPTIONS = (
    "column", "period", "time_column", "time_unit", "date_order", "decimal", "encoding", "missing"
)  # fmt: skip


def read(source: str, options: Options) -> "Trace":
    """Read a trace, and show its notes."""
    from gym_dtd.traces import read_trace

    trace = read_trace(source, **given(options, TRACE_OPTIONS))
    for text in trace.notes:
        output.note(f"Note: {text}")
    return trace


def remembered(options: Options, trace: "Trace") -> dict[str, str]:
    """Return how to read more of the same trace. A few days may not show the order of the dates."""
    return given(options | {"date_order": trace.date_order}, TRACE_OPTIONS)
