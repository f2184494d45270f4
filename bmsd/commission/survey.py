"""The traffic on a bus and its devices, for people and as JSON."""

from dataclasses import asdict
from typing import Any

from bmsd.bus.link import EXTENDED_ID
from bmsd.bus.traffic import Traffic
from bmsd.commission.draft import table_of
from bmsd.commission.recognise import NodeSighting, remarks_on
from bmsd.devices.third_party.sighting import Sighting

MAX_LISTED_IDS = 500


def survey_json(traffic: Traffic, devices: list[NodeSighting | Sighting]) -> dict[str, Any]:
    third_party = [device for device in devices if isinstance(device, Sighting)]
    entries = [asdict(device) for device in devices if isinstance(device, NodeSighting)]
    entries += [table_of(each, third_party) | {"channel": each.channel, "notes": each.notes} for each in third_party]
    return {"frames": traffic.frames, "devices": entries}


def survey_lines(traffic: Traffic, devices: list[NodeSighting | Sighting]) -> list[str]:
    lines = [f"{traffic.frames:,} frames", ""]
    lines += [_described(device) for device in devices] or ["no device that bmsd knows"]
    lines += remarks_on(traffic)
    streams = {(channel, i): stream for channel, heard in traffic.channels.items() for i, stream in heard.items()}
    busiest = sorted(streams, key=lambda key: -streams[key].count)[:MAX_LISTED_IDS]
    lines += ["", f"{'channel':8} {'ID':>10} {'frames':>11} {'per second':>11}  first data"]
    for channel, frame_id in sorted(busiest):
        stream = streams[channel, frame_id]
        name = f"0x{frame_id & ~EXTENDED_ID:08X}" if frame_id & EXTENDED_ID else f"0x{frame_id:03X}"
        rate = "-" if stream.rate_hz is None else f"{stream.rate_hz:.1f}"
        lines.append(f"{channel:8} {name:>10} {stream.count:11,} {rate:>11}  {stream.samples[0].hex(' ').upper()}")
    if unlisted := traffic.frames - sum(streams[key].count for key in busiest):
        lines.append(f"and {unlisted:,} frames with other IDs")
    return lines


def _described(device: NodeSighting | Sighting) -> str:
    if isinstance(device, Sighting):
        cells = f" {device.cells} cells," if device.cells else ""
        return f"{device.driver}:{cells} on channel {device.channel}"
    return f"{device.driver}: {device.kind} {device.id}, on channel {device.channel}"
