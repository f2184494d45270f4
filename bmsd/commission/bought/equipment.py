"""Current sensors and chargers."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, Literal, get_args

from bmsd.commission.bought.sighting import Sighting, sound_frames
from bmsd.commission.traffic import Heard, Stream
from bmsd.config.devices import MIN_AGE_S, MISSED_FRAMES, Elcon
from bmsd.devices.third_party.elcon import USUAL_ADDRESS
from bmsd.devices.third_party.listener import shipped
from bmsd.devices.third_party.meters import IVT_IDS, cab_message, has_cab_crc

ByteOrder = Literal["big", "little"]

IVT_CURRENT_ID, IVT_RESULTS = 0x521, 8
CAB_IDS = (0x3C1, 0x3C2)
CAB_MAX_A = 600  # a CAB 500 saturates below this
CAB_24_MAX_A = 1600  # a CAB 1500 flags an error above this
CAB_ERROR_CODES = range(0x40, 0x4A)
ELCON_ADDRESSES = get_args(Elcon.model_fields["address"].annotation)
ELCON_MAX_V = 1000
MAX_AGE_S = 30
SIGN = "Its sign depends on the mounting: if charging shows as negative, set sensors.flip_current."


def ivt_shunts(channel: str, heard: Heard) -> Iterator[Sighting]:
    results = [sound_frames(heard, IVT_CURRENT_ID + n, partial(_is_result, n)) for n in range(IVT_RESULTS)]
    current, u1, u2, *_ = results
    is_counting = any((later[1] - earlier[1]) % 16 == 1 for earlier, later in pairwise(current))
    if not current or not (is_counting or any(results[1:])):
        return
    order = _byte_order(results)
    keys = {"byte_order": order or "big", "pack_voltage_input": 1 if u1 else 0, "load_voltage_input": 2 if u2 else 0}
    notes = [SIGN]
    if order is None:
        notes.append("Its byte order cannot be told from these readings; big is the factory's. Scan under load.")
    elif any(_byte_order([frames]) not in (None, order) for frames in (current, u1, u2)):
        notes.append("Its results seem to differ in byte order, and bmsd needs one for all. Check each reading.")
    if u1 or u2:
        notes.append("If U1 is on the pack and U2 on the load, set sensors.pack_voltage and sensors.load_voltage.")
    read = [heard[IVT_CURRENT_ID + n] for n, frames in enumerate((current, u1, u2)) if frames]
    yield Sighting("ivt-s", channel, keys | _age_key(read), frozenset(IVT_IDS), notes=notes)


def _is_result(number: int, data: bytes) -> bool:
    return len(data) == 6 and data[0] == number  # A BMW S-Box sends longer frames with these IDs.


def _byte_order(results: list[list[bytes]]) -> ByteOrder | None:
    """In the wrong order the lowest byte is the highest, so readings are huge and leap about."""
    big, little = (sum(_bits(frames, order) for frames in results) for order in get_args(ByteOrder))
    if big == little:
        return None
    return "big" if big < little else "little"


def _bits(frames: list[bytes], order: ByteOrder) -> int:
    values = [int.from_bytes(data[2:], order, signed=True) for data in frames]
    steps = [later - earlier for earlier, later in pairwise(values)]
    return sum(number.bit_length() for number in (*values, *steps))


def _age_key(streams: list[Stream]) -> dict[str, Any]:
    """These sensors can be set to send more slowly than the usual age limit allows."""
    age_s = round(max((MISSED_FRAMES / each.rate_hz for each in streams if each.rate_hz), default=0), 1)
    return {"max_age_s": min(age_s, MAX_AGE_S)} if age_s > MIN_AGE_S else {}


def lem_cabs(channel: str, heard: Heard) -> Iterator[Sighting]:
    for frame_id in CAB_IDS:
        if _is_24_bit_cab(sound_frames(heard, frame_id, has_cab_crc)):
            keys = {"id": frame_id, "current_bits": 24}
        elif len(sound_frames(heard, frame_id, _is_cab)) > 1:
            keys = {"id": frame_id}
        else:
            continue
        yield Sighting("lem-cab", channel, keys | _age_key([heard[frame_id]]), frozenset([frame_id]), notes=[SIGN])


def _is_24_bit_cab(frames: list[bytes]) -> bool:
    """Cars use its CRC for much else, so it must also count, and show a current that it could measure."""
    decoded = [values for data in frames if (values := cab_message(24).decode(data))]
    is_counting = any((later["Counter"] - earlier["Counter"]) % 16 == 1 for earlier, later in pairwise(decoded))
    return is_counting and all(values["InternalError"] or abs(values["Value"]) <= CAB_24_MAX_A for values in decoded)


def _is_cab(data: bytes) -> bool:
    """Its zero is 0x80000000, so only one word in 3,500 passes for a current."""
    values = cab_message(32).decode(data)
    if values is None:
        return False
    is_failed = values["Error"] and values["ErrorCode"] in CAB_ERROR_CODES and data[:4] == b"\xff" * 4
    return bool(is_failed or abs(values["Value"]) <= CAB_MAX_A)


def elcon_chargers(channel: str, heard: Heard) -> Iterator[Sighting]:
    """Only its status shows a charger. Others send its commands, whether or not one is there."""
    for address in ELCON_ADDRESSES:
        command_id, status_id = _elcon_ids(address)
        if sound_frames(heard, status_id, _is_elcon_status):
            notes = ["Something already commands this charger, and must stop before bmsd does."] * (command_id in heard)
            yield Sighting("elcon", channel, {"address": address}, frozenset([command_id, status_id]), notes=notes)


def remarks_on_chargers(heard: Heard) -> Iterator[str]:
    for address in ELCON_ADDRESSES:
        command_id, status_id = _elcon_ids(address)
        if command_id in heard and status_id not in heard:
            yield f"Something sends commands for a charger at address 0x{address:X}, and no charger answers."


def _elcon_ids(address: int) -> tuple[int, int]:
    messages, step = shipped("elcon"), address - USUAL_ADDRESS
    return messages["Command"].base_id + (step << 8), messages["Status"].base_id + step


def _is_elcon_status(data: bytes) -> bool:
    values = shipped("elcon")["Status"].decode(data)
    return values is not None and values["Voltage"] <= ELCON_MAX_V
