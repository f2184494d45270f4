"""The simulated pack, in a process of its own."""

import sys

from bench.transport import config_for, link_on
from bmsd.daemon.loop import run_until_stopped
from bmsd.sim.simulator import Simulator


async def main(layout, descriptor):
    config = config_for(layout)
    simulator = Simulator(config, link_on(config, int(descriptor)))
    print("ready", flush=True)
    await simulator.run()


run_until_stopped(main(*sys.argv[1:]))
