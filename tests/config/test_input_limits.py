"""A config, and every file that it names, is refused at once when it is past a limit."""

import os
import re
import subprocess
import tracemalloc

import pytest

from bmsd.bus.codec import MAX_DBC_BYTES
from bmsd.config.load import load_config
from bmsd.errors import UserError
from tests.support import PACK_TOML, bmsd_process

DOTTED = ".".join("a" * 20_000)
MESSAGE = 'BO_ 1 M: {bytes} X\n SG_ A M : 0|{bits}@1+ (1,0) [0|0] "" X\n SG_ B m1 : 8|8@1+ (1,0) [0|0] "" X\n'
NAMING_A_FILE = {
    "can.dbc": '[can]\ndbc = "{}"',
    "a cell model": 'model = "{}"',
    "a device's dbc": 'devices = [{{ driver = "dbc", dbc = "{}", current = "M.A" }}]',
}
PAST_A_LIMIT = {
    "dotted key": (f"{DOTTED} = 1", "more than 10 dotted parts"),
    "dotted table": (f"[{DOTTED}]", "more than 10 dotted parts"),
    "dotted key in an inline table": (f"x = {{ {DOTTED} = 1 }}", "more than 10 dotted parts"),
    "quoted parts": (" . ".join(['"a"', "'#'"] * 10_000) + " = 1", "more than 10 dotted parts"),
    "after a string of quotes": (f'x = ["""a"""", {{ {DOTTED} = 1 }}]', "more than 10 dotted parts"),
    "hexadecimal": ("pack_node = 0x" + "f" * 40_000, "more than 100 characters"),
    "binary": ("pack_node = 0b" + "1_" * 40_000 + "1", "more than 100 characters"),
    "decimal": ("pack_node = " + "9" * 400, "more than 100 characters"),
    "nested tables": ("x = " + "{ a = " * 200 + "1" + "}" * 200, "nested more than 10 deep"),
    "many tables": ("".join(f"k{n}.a.a.a.a.a.a.a=1\n" for n in range(40_000)), "more than 50,000 keys"),
    "many values": ("calibration = [" + "1," * 400_000 + "]", "more than 50,000 keys"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_toml_past_a_limit_is_refused_in_little_memory(name, write):
    text, limit = PAST_A_LIMIT[name]
    path = write("a.toml", PACK_TOML + text)
    tracemalloc.start()
    try:
        with pytest.raises(UserError, match=rf"a\.toml: line \d+: .*{limit}"):
            load_config(path)
        assert tracemalloc.get_traced_memory()[1] < 30_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_strings_and_comments_may_hold_anything(quote, write):
    text = "a.[{" * 50 + "x" * 200
    config = load_config(write("a.toml", f"# it's {text}\n{PACK_TOML}[can]\nchannel = {quote}{text}{quote}"))
    assert config.can.channel == text


def test_the_largest_pack_may_calibrate_every_cell(write):
    pack = PACK_TOML.replace("= 4", "= 1024") + "nodes = [{ id = 1, count = 64, cells = 16 }]\n"
    entry = "[[packs.main.calibration]]\ncell = {}\ngain = 1.001\noffset_mv = 1.5\n"
    config = load_config(write("a.toml", pack + "".join(map(entry.format, range(1, 1025)))))
    assert len(config.packs["main"].calibration) == 1024


@pytest.fixture
def refusal(bmsd, write):
    def refusal(text):
        status, _, err = bmsd("check", "--config", write("a.toml", PACK_TOML + text))
        assert status == 1
        return err

    return refusal


@pytest.mark.parametrize("key", NAMING_A_FILE)
def test_a_named_file_must_be_an_ordinary_one_of_a_limited_size(key, refusal, write, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    write("large", " " * (MAX_DBC_BYTES + 1))
    setting = NAMING_A_FILE[key]
    for name in ("fifo", os.devnull):
        assert re.search("must be an? (ordinary )?file", refusal(setting.format(name)))
    assert re.search("[12],000,000 bytes", refusal(setting.format("large")))
    assert re.search("zero byte|must be a file", refusal(setting.format("a\\u0000")))


@pytest.mark.parametrize(
    "text",
    [
        MESSAGE.format(bytes=100_000, bits=8),
        MESSAGE.format(bytes=8, bits=100_000),
        MESSAGE.format(bytes=8, bits=8) + "SG_MUL_VAL_ 1 B A 1-1, 2-200000;\n",
    ],
    ids=["message", "signal", "multiplexer"],
)
def test_a_small_dbc_cannot_ask_for_a_huge_table(text, refusal, write):
    write("a.dbc", text)
    assert "99,999" in refusal(NAMING_A_FILE["can.dbc"].format("a.dbc"))


def test_the_config_may_come_from_a_shell_pipe_but_not_from_a_named_fifo(bmsd, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    assert "must be an ordinary file" in bmsd("check", "--config", tmp_path / "fifo")[2]
    with bmsd_process("check", "--config", "/dev/stdin", stdin=subprocess.PIPE) as process:
        process.communicate(PACK_TOML)
    assert process.returncode == 0
