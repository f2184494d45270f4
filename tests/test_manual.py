"""The manual's configs are loaded, its commands are parsed, and its walk-throughs are run as written.

A toml block that names a chemistry is a whole config. Any other is merged over `BASE`, table by table. A comment on the
line before its fence changes that: `<!-- merged over config/NAME.toml -->`, or `<!-- not a config -->`.
"""

import contextlib
import importlib
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import textwrap
import time
import tomllib
import urllib.request
from pathlib import Path
from typing import NamedTuple

import pytest

from bmsd.cli import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BASE = {"packs": {"main": {"chemistry": "lfp", "cells": 16, "capacity_ah": 280}}}
FENCED = re.compile(r"^(?: *<!-- ([^\n]*) -->\n)? *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
PATIENCE_S = 120


class Block(NamedTuple):
    place: str
    heading: str
    comment: str
    language: str
    text: str


def blocks_of(page):
    text, heading, end = page.read_text(), "", 0
    for match in FENCED.finditer(text):
        heading = [heading, *re.findall(r"^#+ (.*)", text[end : match.start()], re.MULTILINE)][-1]
        end, line = match.end(), text.count("\n", 0, match.start()) + 1
        yield Block(f"{page.name}:{line}", heading, match[1] or "", match[2], textwrap.dedent(match[3]))


BLOCKS = [block for page in PAGES for block in blocks_of(page)]


def merged(base, changes):
    if isinstance(base, dict) and isinstance(changes, dict):
        return base | {key: merged(base.get(key), value) for key, value in changes.items()}
    return changes


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


@pytest.mark.parametrize("block", [block for block in BLOCKS if block.language == "toml"], ids=lambda b: b.place)
def test_every_config_passes_bmsd_check(block, bmsd, write):
    config = tomllib.loads(block.text)
    if block.comment == "not a config":
        assert config
        return
    if base := re.fullmatch(r"merged over (\S+)", block.comment):
        config = merged(tomllib.loads((ROOT / base[1]).read_text()), config)
    elif not any("chemistry" in pack for pack in config.get("packs", {}).values()):
        config = merged(BASE, config)
    path = write("manual.toml", "\n".join(f"{key} = {as_toml(value)}" for key, value in config.items()))
    status, _, complaint = bmsd("check", "--config", path)
    assert status == 0, complaint


def lines_of(block):
    return block.text.replace("\\\n", " ").splitlines()


def bmsd_arguments(line):
    """Those of each bmsd command in a line of shell."""
    words = shlex.shlex(re.sub(r"\$\([^)]*\)|<\([^)]*\)|\d?>+&? *\S+", "", line), posix=True, punctuation_chars=True)
    words.whitespace_split = True
    commands = [[]]
    for word in words:
        if set(word) <= set(words.punctuation_chars):
            commands.append([])
        elif commands[-1] or not re.fullmatch(r"sudo|\w+=.*", word):
            commands[-1].append(word)
    return [command[1:] for command in commands if command and Path(command[0]).name == "bmsd"]


def test_commands_are_found_behind_sudo_pipes_and_paths():
    line = "sudo grep bmsd x | A=1 sudo /opt/bin/bmsd a --b 'c d' > e && bmsd f-$(date -I).g &  # bmsd h"
    assert bmsd_arguments(line) == [["a", "--b", "c d"], ["f-.g"]]


MANUAL_COMMANDS = [
    pytest.param(arguments, id=f"{block.place} {' '.join(arguments[:2])}")
    for block in BLOCKS
    if block.language == "sh"
    for line in lines_of(block)
    for arguments in bmsd_arguments(line)
]


@pytest.mark.parametrize("arguments", MANUAL_COMMANDS)
def test_every_command_is_accepted(arguments, bmsd, monkeypatch, request):
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])  # `bmsd run` blocks SIGHUP.
    request.addfinalizer(lambda: signal.pthread_sigmask(signal.SIG_SETMASK, mask))
    if arguments[0] in COMMANDS:
        monkeypatch.setattr(importlib.import_module(f"bmsd.cli.{arguments[0].replace('-', '_')}"), "run", lambda _: 0)
    status, _, complaint = bmsd(*arguments)
    assert status == 0, complaint


@pytest.mark.parametrize("arguments", [each for each in MANUAL_COMMANDS if each.values[0][0] == "init"])
def test_every_init_writes_a_config_that_passes_bmsd_check(arguments, bmsd, tmp_path):
    path = tmp_path / "bmsd.toml"
    assert bmsd(*arguments, "--output", path)[0] == 0  # The last --output counts.
    assert bmsd("check", "--config", path)[0] == 0


def test_the_vm_finds_each_block_that_it_follows():
    script = (ROOT / "tests/vcan/pi-page").read_text()
    wanted = re.findall(r'(?:^follow|&& block) "?([A-Z][\w ]+)"?(?: (toml|ini))?', script, re.MULTILINE)
    pages = [block for block in BLOCKS if block.place.startswith(("first-run.md", "hardware.md"))]
    assert wanted
    assert {(heading, language or "sh") for heading, language in wanted} <= {(b.heading, b.language) for b in pages}


class Shell:
    """Runs the manual's lines in a folder of their own, where `bmsd` is this checkout's."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "bmsd").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m bmsd "$@"\n')
        (folder / "bmsd").chmod(0o755)
        environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
        self._options = {"shell": True, "cwd": folder, "env": environment, "stdin": subprocess.DEVNULL, "text": True}

    def run(self, line):
        return subprocess.run(line, capture_output=True, timeout=PATIENCE_S, check=False, **self._options)

    @contextlib.contextmanager
    def first_terminal(self, line):
        """Yields a function that reads its screen, and then stops it."""
        screen = self.folder / "screen"
        with screen.open("w") as output:
            process = subprocess.Popen(f"exec {line}", stdout=output, stderr=subprocess.STDOUT, **self._options)
        try:
            yield screen.read_text
            process.terminate()  # The same as Ctrl-C, which a test run in the background would ignore.
            assert process.wait(PATIENCE_S) == 0
        finally:
            process.kill()
            process.wait()


@pytest.fixture
def shell(short_dir):
    return Shell(short_dir)


def steps(heading):
    return [lines_of(block) for block in BLOCKS if (block.heading, block.language) == (heading, "sh")]


def wait_for(pattern, read):
    ends_s = time.monotonic() + PATIENCE_S
    while not (match := re.search(pattern, text := read(), re.DOTALL)):
        assert time.monotonic() < ends_s, f"no {pattern} in:\n{text}"
        time.sleep(0.1)
    return match


@pytest.mark.parametrize(
    ("heading", "dialect", "cells"), [("A simulated house battery", "pylontech", 16), ("A simulated Leaf", "byd", 96)]
)
def test_the_simulated_battery_runs_as_written(heading, dialect, cells, shell):
    [demo], [status, events], *_ = steps(heading)
    with shell.first_terminal(demo) as screen:
        url = wait_for(r"Dashboard: (http://127\.0\.0\.1:\d+)", screen)[1]
        wait_for(rf"main: OK.*closed.*inverter \({dialect}\): heard.*charge at", lambda: shell.run(status).stdout)
        wait_for("started on simulated bus", lambda: shell.run(events).stdout)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{url}/api/status", timeout=PATIENCE_S
        ) as reply:
            assert len(json.load(reply)["packs"]["main"]["cells"]) == cells


@pytest.mark.parametrize("heading", ["A config of your own", "A simulated Leaf"])
def test_a_config_of_ones_own_runs_as_written(heading, shell):
    init, check, demo = steps(heading)[-1]
    assert shell.run(init).returncode == 0
    assert "is valid" in shell.run(check).stdout
    with shell.first_terminal(demo) as screen:
        wait_for(r"main: OK.*inverter \(\w+\): heard.*charge at", screen)
