"""How a driver says what it sends on a period. daemon/port.py does the sending, for every device alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from bmsd.bus.link import Frame

TOLERANCE_S = 1e-6

# Where in the cycle the frames go out:
#   with-relays  right behind the relay commands, so that a charger stops as its relay opens
#   staggered    spread over the cycle's spare time, because a burst of replies answers each frame
#   paced        after the cycle's decisions, 20 ms apart, while the next cycles go on
#   timed        on a timer of their own, for a period that may be shorter than the cycle
Slot = Literal["with-relays", "staggered", "paced", "timed"]


@dataclass(slots=True)
class Transmission:
    """Frames that are sent every period. They need the cycle to run, so they stop when the daemon stops or hangs."""

    slot: Slot
    period_s: float
    frames: Callable[[], list[Frame]]
    is_urgent: Callable[[], bool] = lambda: False  # With True, the frames do not wait for their period.
    catch_up_s: float = 0.0  # A period may be this much shorter after a late one, to keep the average.
    due_s: float = -math.inf

    def take(self, now_s: float) -> list[Frame]:
        """The frames to send in the cycle of this time, if any are due."""
        if now_s < self.due_s - TOLERANCE_S and not self.is_urgent():
            return []
        self.due_s = max(min(self.due_s, now_s) + self.period_s, now_s + self.period_s - self.catch_up_s)
        return self.frames()
