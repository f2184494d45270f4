"""Polls the devices that give no cells unasked. The polls are the drivers' own, with balancing off."""

import asyncio

from bmsd.commission.probe import PACE_S, Probe
from bmsd.config.load import parse
from bmsd.config.root import Config
from bmsd.devices.driver import gather_readings
from bmsd.devices.third_party.bmw import BMW_POLL_IDS, MODELS, bmw_variants
from bmsd.devices.third_party.daly import DALY_ADDRESSES, requests_to
from bmsd.devices.third_party.registry import third_party_drivers

ROUNDS, ROUND_S = 12, 0.1
# A capture shows that PHEV boards ignore the i3's poll. None shows the reverse, so the PHEV's poll goes last.
BMW_POLL_ORDER = ("bmw-i3", "bmw-phev")


async def wake_bmw_boards(probe: Probe) -> list[str]:
    """What they send goes into the probe's traffic. Returns remarks."""
    if not probe.traffic_heard.keys().isdisjoint(BMW_POLL_IDS):
        return ["BMW boards were not polled: something else is using the IDs of their polls."]
    for driver in BMW_POLL_ORDER:
        variants = bmw_variants(probe.traffic_heard)
        if addresses := [address for address in MODELS[driver].ADDRESSES if not variants.get(address)]:
            await _poll(probe, driver, addresses)
    return []


async def wake_dalys(probe: Probe) -> None:
    """What they send goes into the probe's traffic. They miss a request now and then, so each is asked twice."""
    for address in [*DALY_ADDRESSES] * 2:
        for frame in requests_to(address):
            probe.send_frame(*frame)
            await asyncio.sleep(PACE_S)
    await asyncio.sleep(ROUND_S)


async def _poll(probe: Probe, driver: str, addresses: list[int]) -> None:
    pack = f'chemistry = "nmc"\ncapacity_ah = 1\ncells = {MODELS[driver].CELLS * len(addresses)}'
    config = parse(Config, f'[packs.main]\n{pack}\ndevices = [{{ driver = "{driver}", boards = {addresses} }}]', driver)
    [(_, boards)] = third_party_drivers(config)
    for _ in range(ROUNDS):
        began_s = probe.loop.time()
        gather_readings(config, [boards], began_s)  # This is how a driver learns the time.
        for frame in boards.transmissions[0].frames():
            probe.send_frame(*frame)
            await asyncio.sleep(PACE_S)
        await asyncio.sleep(began_s + ROUND_S - probe.loop.time())
