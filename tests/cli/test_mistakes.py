"""A realistic mistake gets a message that says what is wrong and what to do, and never a traceback."""

import shlex
import socket
import threading

import pytest

from bmsd.client import ask
from bmsd.errors import UnreachableError
from tests.support import PACK_TOML

FIT = "fit log.csv --capacity-ah 2 --chemistry nmc --output"

MISTAKES = [
    ("stauts", "'stauts' is not a command; did you mean status?"),
    ("frobnicate", "'frobnicate' is not a command; bmsd --help lists them"),
    ("--json events", "put the command first"),
    ("check a.toml", "usage: bmsd check [-h] [--config FILE]"),
    ("manual ceiling 80% --socket none", "'80%' is not a number; write it like 12.5"),
    ("init --capacity-ah 100Ah", "with no unit"),
    ("init --chemistry lfp --cells 4 --capacity-ah 9 --output a.toml", "nothing was written; choose another --output"),
    ("convert log.csv --config a.toml --pack mian", "no such pack as 'mian': the packs are main"),
    ("export --socket none", "name its folder with --state-dir"),
    ("export --from 1h --to 2h --socket none", "--from must be earlier than --to"),
    ("export --state-dir damaged --socket none", "It is damaged; if you have a backup, use bmsd export --restore"),
    ("export --backup absent/copy --state-dir damaged --socket none", "choose a folder that exists"),
    ("export --restore a.toml --state-dir new --socket none", "not a database; use an intact, uncompressed backup"),
    (f"{FIT} log.csv", "log.csv is one of the logs"),
    (f"{FIT} absent/cell.toml", "there is no folder absent"),
    pytest.param(f"{FIT} {'x' * 300}", "File name too long; check that path", id="fit to an impossible name"),
]


@pytest.mark.parametrize(("command", "message"), MISTAKES)
def test_a_mistake_is_explained(command, message, bmsd, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "damaged").mkdir()
    write("a.toml", PACK_TOML)
    write("damaged/bmsd.sqlite3", "not a database " * 20)
    status, out, err = bmsd(*shlex.split(command))
    assert (status in (1, 3), out) == (True, "")
    assert message in err


def test_a_daemon_that_dies_before_it_replies_is_not_reported_in_the_json_parsers_words(short_dir):
    def hang_up():
        with listener.accept()[0] as client:
            client.recv(4096)

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(short_dir / "sock"))
        listener.listen()
        threading.Thread(target=hang_up, daemon=True).start()
        with pytest.raises(UnreachableError, match=r"the reply was cut short.*journalctl"):
            ask(short_dir / "sock", "status")
