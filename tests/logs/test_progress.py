import itertools
import sys

import pytest

from bmsd.logs import progress
from bmsd.logs.progress import Progress
from tests.support import PACK_TOML

LOG = "(1.0) can0 355#00\n" * 5000 + "overrun\n"


def screen(text):
    """What a terminal is left showing."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_START_S", 0)
    monkeypatch.setattr(progress, "REDRAW_S", 0)
    return lambda stream: monkeypatch.setattr(stream, "isatty", lambda: True)


def test_a_short_job_shows_nothing_and_a_long_one_its_share(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown = Progress(clock=itertools.count(step=0.9).__next__)
    shown.reading("a.csv", 1_000_000, 8_000_000)
    assert capsys.readouterr().err == ""
    shown.reading("a.csv", 2_000_000, 8_000_000)
    assert capsys.readouterr().err == "[#####               ] 25 % of 8.0 MB in 2 s: a.csv\r"
    shown.reading("standard input", 3_000_000, 0)
    assert capsys.readouterr().err == "3.0 MB in 3 s: standard input".ljust(51) + "\r"


@pytest.mark.parametrize("command", ["replay", "convert"])
def test_progress_leaves_the_screen_as_it_would_be_without_it(command, bmsd, write, terminal):
    arguments = command, write("a-long-name" * 5, LOG), "--config", write("a.toml", PACK_TOML)
    plain = bmsd(*arguments)[2]
    assert "\r" not in plain
    terminal(sys.stderr)
    err = bmsd(*arguments)[2]
    assert "100 % of 0.1 MB" in err
    assert screen(err) == screen(plain)
    terminal(sys.stdout)
    assert bmsd(*arguments)[2] == plain
