"""`bmsd scan --poll-daly`, against the simulator's Dalys."""

import asyncio
import tomllib

import pytest

from bmsd.commission.probe import Probe
from bmsd.config.load import parse
from bmsd.config.root import Config
from bmsd.devices.nodes.protocol import Codec
from bmsd.sim.clock import VirtualTimeLoop
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire

PACK = """
[packs.at{address}]
chemistry = "lfp"
cells = {cells}
capacity_ah = 100
devices = [{{ driver = "daly", address = {address} }}]
"""


@pytest.fixture
def scan(bmsd, monkeypatch):
    """Runs the command on a simulated bus. Returns its status, its output, its errors and the simulated devices."""

    def run(cells_by_address, *options):
        packs = "".join(PACK.format(address=address, cells=cells) for address, cells in cells_by_address.items())
        config, devices = parse(Config, f"{packs}[can]\nbitrate = 250000", "the simulated bus"), []

        async def probing(work):
            wire = Wire()
            simulator = Simulator(config, wire.attach())
            devices.extend(simulator.devices)
            task = asyncio.create_task(simulator.run())
            try:
                probe = Probe(wire.attach(), Codec(), 0.05)
                await probe.open()
                return await work(probe)
            finally:
                task.cancel()

        def with_probe(args, work):
            with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
                return runner.run(probing(work))

        monkeypatch.setattr("bmsd.cli.scan.with_probe", with_probe)
        return *bmsd("scan", *options), devices

    return run


@pytest.mark.parametrize("cells_by_address", [{1: 8}, {31: 48}, {1: 16, 7: 16}])
def test_each_daly_is_drafted_as_a_pack_that_passes_check_and_no_switch_is_commanded(
    cells_by_address, scan, bmsd, write
):
    status, text, _, devices = scan(cells_by_address, "--poll-daly")
    draft = tomllib.loads(text)
    drafted = [(pack["devices"], pack["cells"]) for pack in draft["packs"].values()]
    assert drafted == [([{"driver": "daly", "address": at}], cells) for at, cells in cells_by_address.items()]
    assert (status, draft["can"]["bitrate"]) == (0, 250_000)
    assert [device.forbidden for device in devices] == [[]] * len(cells_by_address)

    filled = text.replace('chemistry = ""', 'chemistry = "lfp"').replace("capacity_ah = 0", "capacity_ah = 100")
    status, _, errors = bmsd("check", "--config", write("draft.toml", filled))
    assert (status, errors) == (0, "")


def test_without_the_option_a_daly_stays_silent_and_the_error_names_the_option(scan):
    status, _, errors, _ = scan({1: 8})
    assert (status, "A Daly needs --poll-daly" in errors) == (1, True)


def test_a_capture_cannot_be_polled(bmsd, write):
    assert "leave out --poll-daly" in bmsd("scan", "--capture", write("bus.log", ""), "--poll-daly")[2]
