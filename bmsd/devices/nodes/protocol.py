"""What both ends of firmware/PROTOCOL.md agree on. The simulator shares this file, and no other here."""

from collections.abc import Set
from enum import IntEnum
from pathlib import Path

from bmsd.bus.codec import Message, read_dbc
from bmsd.config.hardware import OUTPUTS
from bmsd.errors import UserError
from bmsd.paths import DEFAULT_DBC

PROTOCOL_VERSION = 1
NODE_OUTPUTS = (*OUTPUTS, "spare")  # Each has a bit in RelayCommand.
RESERVED_IDS = range(0x7F0, 0x800)  # CAN 2.0 forbids an ID whose first seven bits are all recessive.
# These signals and pages took unused bits and numbers, so a user's DBC may be older than they are.
LATER_NAMES = {"NeedsCalibration", "Negative", "Spare", "PackLines", "RegulatesBleed", "CellBleed"}
# The names in `Pack.node_lines` that only a pack node with the PackLines page can serve.
LATER_LINES = frozenset({"negative", "negative_feedback", "key", "plug", "spare"})


class BleedState(IntEnum):
    """What a node's regulator is doing."""

    OFF = 0
    REGULATING = 1
    POWER_LIMITED = 2
    FULLY_ON = 3
    REFUSED = 4


def cell_pages(cells: int, temperatures: int) -> int:
    """A page carries two cells and a temperature."""
    return max((cells + 1) // 2, temperatures)


class Codec:
    """The messages of a DBC. A user's own is checked against the names in ours as each is first used."""

    def __init__(self, path: Path = DEFAULT_DBC) -> None:
        self.path = path
        self._messages = dict(read_dbc(path))
        if identity := self._messages.get("CellIdentity"):
            # An old copy of our DBC must not hide that a node asks for calibration.
            self._messages["CellIdentity"] = identity.upgraded_to(read_dbc(DEFAULT_DBC)["CellIdentity"])

    def __contains__(self, name: str) -> bool:
        return name in self._messages

    def __getitem__(self, name: str) -> Message:
        if name not in self._messages:
            raise UserError(f"{self.path}: no message is named {name}; keep the names in bms.dbc")
        message = self._messages[name]
        if message.length > 8:
            raise UserError(f"{self.path}: {name} is {message.length} bytes long; classic CAN carries 8")
        for signal, ours in read_dbc(DEFAULT_DBC)[name].fields.items():
            if signal in LATER_NAMES:
                continue
            if signal not in message.fields:
                raise UserError(f"{self.path}: {name} has no signal {signal}; keep the names in bms.dbc")
            if missing := ours.choices.keys() - message.fields[signal].choices.keys() - LATER_NAMES:
                raise UserError(f"{self.path}: {name}.{signal} needs a VAL_ entry named {min(missing)}")
        return message

    def bleed_page(self) -> Message | None:
        """CellBleed, or None if this DBC has none that can take the place of CellReply.

        The bus load and the limits are checked against CellReply, so it must be no longer and reach as far.
        """
        if "CellBleed" not in self or "CellBleed" not in self["CellPoll"].fields["Page"].choices:
            return None
        bleed, usual = self["CellBleed"], self["CellReply"]
        is_alike = all(bleed.fields[n].span == usual.fields[n].span for n in ("Sequence", "VoltageA", "Temperature"))
        return bleed if is_alike and bleed.worst_case_bits <= usual.worst_case_bits else None

    def lines_page(self, node_lines: Set[str]) -> Message | None:
        """PackLines, or None if these lines need no such page. A DBC that is too old for them is refused."""
        needed = node_lines & LATER_LINES
        if not needed:
            return None
        command, pages = self["RelayCommand"].fields, self["PackPoll"].fields["Page"].choices
        additions = {
            "the message PackLines": "PackLines" in self,
            "the VAL_ entry PackLines of PackPoll.Page": "PackLines" in pages,
            "the signal RelayCommand.Negative": "Negative" in command or "negative" not in needed,
            "the signal RelayCommand.Spare": "Spare" in command or "spare" not in needed,
        }
        if missing := [addition for addition, is_there in additions.items() if not is_there]:
            raise UserError(
                f"{self.path}: this DBC is too old for a pack node that serves {', '.join(sorted(needed))}; "
                f"copy from {DEFAULT_DBC} {', '.join(missing)}"
            )
        return self["PackLines"]
