"""What a user can tell the reader about a log."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bmsd.config.chemistry import Chemistry


@dataclass(frozen=True)
class LogOptions:
    """The command's options, and what the config says of the pack."""

    columns: Mapping[str, str] = field(default_factory=dict)  # The log's name for each of our names.
    flip_current: bool = False
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    encoding: str | None = None
    needs_current: bool = True
    keep_sign: bool = False  # Positive is charging, whatever the voltage does.
    # What is known of the pack tells a unit by its size.
    chemistry: Chemistry | None = None
    capacity_ah: float | None = None
    hides_cells: bool = False  # Only the pack's voltage is read.
    time_format: str | None = None  # In the codes of strptime.
    where: Mapping[str, str] = field(default_factory=dict)  # Only rows with these values in these columns are read.


DEFAULT_OPTIONS = LogOptions()
