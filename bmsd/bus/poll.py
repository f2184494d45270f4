"""A frame that expects an answer."""

from dataclasses import dataclass

IN_FLIGHT = 2  # So many polls may be unanswered on one bus, because an MCP2515 has two receive buffers.
MAX_IN_FLIGHT = 8  # This is allowed where a round would not fit otherwise. Linux queues ten frames.


@dataclass(frozen=True, slots=True, order=True)
class Window:
    """How many polls may be unanswered."""

    on_the_bus: int
    per_device: int = IN_FLIGHT


USUAL_WINDOW, WIDEST_WINDOW = Window(IN_FLIGHT), Window(MAX_IN_FLIGHT)


@dataclass(slots=True, eq=False)
class Poll:
    """A driver writes it, and the poller notes what came of it."""

    frame_id: int
    data: bytes = b""
    cable: object = None  # Polls that have the same are likely to go unanswered together.
    device: object = None
    window: Window = USUAL_WINDOW  # It is sent once there is room in this.
    timeout_s: float = 0.0  # It is set if this poll needs longer than the poller's own timeout.
    asked_s: float | None = None  # When it was last sent.
    asks: int = 0
    timed_out: bool = False
    is_answered: bool = False
