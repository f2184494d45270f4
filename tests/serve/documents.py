"""Status documents of the real daemon, made in virtual time, for the page to be shown."""

import asyncio
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bmsd.sim.clock import VirtualTimeLoop
from tests.support import running


def on_a_thread(function, *arguments):
    """Playwright keeps an event loop running on the main thread, where no other can start."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *arguments).result()


def documents_after(config, *steps, before=lambda daemon: None):
    """Each step is the seconds to run and the conditions to set first. There is a document for each."""

    async def collect(folder):
        documents = []
        async with running(Path(folder), config=config) as daemon:
            before(daemon)
            for seconds, conditions in steps:
                daemon.set(**conditions)
                await asyncio.sleep(seconds)
                documents.append(json.loads(json.dumps(daemon.status())))
        return documents

    def run():
        with tempfile.TemporaryDirectory() as folder, asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
            return runner.run(collect(folder))

    return on_a_thread(run)
