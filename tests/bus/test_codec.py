"""The codec shifts the bits of plain messages itself, so cantools is its witness."""

import random

import cantools
import pytest

from bmsd.bus.codec import MAX_EXCERPT_VALUES, read_dbc
from bmsd.paths import DEFAULT_DBC, SHIPPED


@pytest.mark.parametrize("path", sorted((SHIPPED / "dbc").glob("*.dbc")), ids=lambda path: path.name)
def test_every_shipped_message_reads_and_writes_as_cantools_does(path):
    rng, database = random.Random(0), cantools.database.load_file(path)
    for name, ours in read_dbc(path).items():
        theirs = database.get_message_by_name(name)
        for data in (bytes(ours.length), b"\xff" * ours.length, *(rng.randbytes(ours.length) for _ in range(20))):
            raws, scaled = (theirs.decode(data, decode_choices=False, scaling=each) for each in (False, True))
            absent = {signal: None for signal, raw in raws.items() if raw == ours.fields[signal].no_reading}
            values = ours.decode(data)
            assert values == pytest.approx(scaled | absent, abs=1e-9)
            assert ours.decode(data + b"\xff") == values
            bits = int.from_bytes(data + b"\xff", "little")
            assert ours.decode_bits(bits) == values
            assert {signal: each[bits & each.mask] for signal, each in ours.excerpts.items()} == values
            if all(signal.length <= 53 for signal in theirs.signals):  # A longer one is text, and fits no float.
                assert ours.encode(values) == theirs.encode(raws, scaling=False, strict=False)


def test_an_excerpt_stays_small_and_right_however_many_values_it_sees():
    reply = read_dbc(DEFAULT_DBC)["CellReply"]
    voltage = reply.excerpts["VoltageA"]
    for millivolts in [*range(5000), *range(5000)]:
        bits = int.from_bytes(reply.encode({"VoltageA": millivolts / 1000, "Sequence": millivolts % 64}), "little")
        assert voltage[bits & voltage.mask] == millivolts / 1000
        assert len(voltage) <= MAX_EXCERPT_VALUES
