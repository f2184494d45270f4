"""The simulated pack, in a process of its own."""

import json
import sys
import time

from bench.transport import config_for, wires
from bmsd.config.sim import Conditions
from bmsd.daemon.loop import run_until_stopped
from bmsd.devices.nodes.protocol import Codec
from bmsd.sim.simulator import Simulator

FRAME_BITS, BYTE_BITS = 50, 9  # These are for an 11-bit ID, with the usual number of stuff bits.


def wait_for_a_wire(link):
    """Holds each reply back until a real bus would have carried it and its poll, so that no two arrive together."""
    send, hear, free_s = link.send, link.on_frame, 0.0

    def wire_s(data):
        return (FRAME_BITS + BYTE_BITS * len(data)) / link.bitrate

    def slow_hear(frame_id, data):
        nonlocal free_s
        free_s = max(free_s, time.monotonic()) + wire_s(data)
        hear(frame_id, data)

    def slow_send(frame_id, data):
        nonlocal free_s
        free_s += wire_s(data)
        time.sleep(max(0.0, free_s - time.monotonic()))
        return send(frame_id, data)

    link.send, link.on_frame = slow_send, slow_hear


def time_trips(simulator, link):
    """Cell 1, the first polled, reads high while the charge relay is closed.

    As each frame that opens the relay arrives, prints the seconds since that cell's reply and since the round's last.
    """
    codec, send, hear = Codec(), link.send, link.on_frame
    command, reply_id = codec["RelayCommand"], codec["CellReply"].base_id + 1
    sent_s, was_closed = {}, False

    def timed_send(frame_id, data):
        sent_s[frame_id] = time.monotonic()
        return send(frame_id, data)

    def timed_hear(frame_id, data):
        nonlocal was_closed
        if frame_id == command.base_id + 1 and command.decode(data)["Charge"] != was_closed:
            if was_closed:
                now_s = time.monotonic()
                print(json.dumps([now_s - sent_s[reply_id], now_s - max(sent_s.values())]), flush=True)
            was_closed = not was_closed
            simulator.change("main", Conditions(cell_reads_v={1: 4.3} if was_closed else {}))
        hear(frame_id, data)

    link.send, link.on_frame = timed_send, timed_hear


async def main(layout, descriptors, story):
    config = config_for(layout)
    link, more_links, inverter_link, gpio = wires(config, descriptors)
    simulator = Simulator(config, link, inverter_link=inverter_link, more_links=more_links)
    for name, lines in gpio.items():
        lines.drive(simulator.gpio[name])
    if story == "trips":
        time_trips(simulator, link)
    if story == "wire":
        wait_for_a_wire(link)
    print("ready", flush=True)
    await simulator.run()


run_until_stopped(main(*sys.argv[1:]))
