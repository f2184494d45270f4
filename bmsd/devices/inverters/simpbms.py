"""SimpBMS's frames, which a ZombieVerter and other vehicle controllers read."""

from bmsd.bus.codec import Message
from bmsd.devices.inverters.dialect import Dialect, messages_of


class SimpBms(Dialect):
    """Sends four frames twice a second. Nothing is sent back."""

    round_s = 0.5
    voltage_remedy = "set inverter.voltage_step_v = 0.1 if the controller reads that scale, as a ZombieVerter does not"

    def _read_messages(self) -> dict[str, Message]:
        coarse = messages_of("simpbms-100mv") if self.settings.voltage_step_v == 0.1 else {}
        return super()._read_messages() | coarse
