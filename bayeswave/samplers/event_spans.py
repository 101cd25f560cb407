"""Events as spans of rows, which is how the reversible jumps see them.

An event covers the rows in ``range(start, end)``. Its kind follows from that span: one row makes an
outlier, the end `NEVER` makes a shift, and anything else is an episode.

A proposal replaces up to two events by up to two others. It is an integer array `spans` over
(slot, start or end), with two slots for the old events and then two for the new ones. A slot whose
start equals its end is empty. The array `present` lists the spans of all current events likewise.
"""

from bayeswave.core.jit import in_place, inlined
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import EPISODE, KIND_COUNT, OUTLIER, SHIFT, EventState

#: The end of a shift, which lies beyond any series.
NEVER = 1 << 40

# The columns of an array of spans.
START = 0
END = 1

# The slots of a proposal.
FIRST_OLD = 0
SECOND_OLD = 1
FIRST_NEW = 2
SECOND_NEW = 3
SLOT_COUNT = 4


@inlined
def kind_of(start: int, end: int) -> int:
    """Return the kind of the event with this span."""
    if end == NEVER:
        return SHIFT
    return OUTLIER if end == start + 1 else EPISODE


@in_place
def set_span(spans: Array, slot: int, one_end: int, other_end: int) -> None:
    """Put the span between two ends, in either order, into a slot."""
    spans[slot, START] = min(one_end, other_end)
    spans[slot, END] = max(one_end, other_end)


@in_place
def list_events(state: EventState, present: Array) -> int:
    """Write the spans of all current events to the start of `present`, and return their count."""
    count = 0
    for kind in range(KIND_COUNT):
        for t in range(len(state.lengths)):
            if state.sizes[kind, t] == 0:
                continue
            if kind == OUTLIER:
                end = t + 1
            elif kind == SHIFT:
                end = NEVER
            else:
                end = t + state.lengths[t]
            present[count, START], present[count, END] = t, end
            count += 1
    return count
