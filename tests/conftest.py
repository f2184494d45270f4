import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from bmsd.cli import main
from bmsd.daemon.log import log_to
from bmsd.daemon.loop import fastest_loop
from bmsd.sim.clock import VirtualTimeLoop
from tests import lab

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("BMSD_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_asyncio_loop_factories(config, item):
    """Async tests run in virtual time, unless they need real sockets or threads."""
    return {"real": fastest_loop} if item.get_closest_marker("real_time") else {"virtual": VirtualTimeLoop}


def pytest_runtest_setup(item):
    if item.get_closest_marker("lab") and not lab.DATA.is_dir():
        pytest.skip("set BMSD_LAB_DATA to the folder of laboratory logs")


@pytest.fixture(autouse=True)
def log_lines():
    lines = []
    log_to(lines.append, for_people=False)
    return lines


@pytest.fixture
def bmsd(capsys):
    """Runs the command line in this process, and returns its exit status, stdout and stderr."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def short_dir():
    """A socket's path must be under 108 bytes, which pytest's own folders may not be."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
