"""SimpBMS's frames, which a ZombieVerter and other vehicle controllers read.

The frames are in dbc/simpbms.dbc. bmsd sends 0x351, 0x355, 0x356 and 0x373 twice a second, and expects nothing back.
They hold up to 655.35 V, or 6,553.5 V in steps of 0.1 V, and 3,276.7 A. A ZombieVerter ends a charge at a limit under
0.5 A. A reader that expects an Orion, such as Zero EV's charge controller, needs `voltage_step_v = 0.1` and
`charging_is_positive = false`.

All of it rests on the code of SimpBMS and ZombieVerter, and on no capture.
"""

from bmsd.bus.codec import Message
from bmsd.devices.dbc import shipped_dbc
from bmsd.devices.inverters.dialect import Dialect


class SimpBms(Dialect):
    """Sends four frames twice a second. Nothing is sent back."""

    round_s = 0.5
    voltage_remedy = "set inverter.voltage_step_v = 0.1 if the controller reads that scale, as a ZombieVerter does not"

    def _read_messages(self) -> dict[str, Message]:
        coarse = shipped_dbc("simpbms-100mv") if self.settings.voltage_step_v == 0.1 else {}
        return super()._read_messages() | coarse
