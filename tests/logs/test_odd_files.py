"""Compressed logs, unnamed fields, several batteries, times in digits, and signs that cannot be checked."""

import gzip
import sys
import tracemalloc
from datetime import datetime, timedelta

import pytest

from bmsd.config.chemistry import chemistry_named
from bmsd.errors import UserError
from bmsd.logs import progress
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.source import open_source
from tests.logs.reading import read_log
from tests.support import PACK_TOML

HEADER = "time_s,current_a,voltage_v,temperature_c"
FOREIGN = "Time (s),Amps,Volts,Temp (C)"
ONE_CELL = PACK_TOML.replace("cells = 4", "cells = 1")


def log_of(header=HEADER, form="{s},{a},{v},25", rows=40):
    """A cell of 40 mΩ, with a load in every other five rows."""
    currents_a = [-1.5 * (n // 5 % 2) for n in range(rows)]
    lines = [form.format(n=n, s=10 * n, a=a, v=round(3.7 + 0.04 * a, 3)) for n, a in enumerate(currents_a)]
    return "\n".join([header, *lines]) + "\n"


@pytest.fixture
def read(write):
    def read(log, **options):
        pack = LogOptions(chemistry=chemistry_named("nmc"), capacity_ah=3.0, **options)
        return list(read_log(write("log.csv", log), 1, pack))

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gzip_is_told_by_content_and_may_have_several_members(read, encoding):
    content = log_of(FOREIGN).encode(encoding)
    assert read(gzip.compress(content[:9]) + gzip.compress(content[9:])) == read(content)


def test_a_compressed_capture_shows_its_progress(bmsd, write, monkeypatch):
    capture = b"(1.0) can0 355#00\n" * 50
    plain = bmsd("scan", "--capture", write("bus", capture))[1]
    monkeypatch.setattr(progress, "QUIET_START_S", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, out, err = bmsd("scan", "--capture", write("bus", gzip.compress(capture)))
    assert (status, out) == (0, plain)
    assert "100 % of" in err


def test_gzip_that_is_cut_anywhere_is_refused(read):
    packed = gzip.compress(log_of().encode())
    for size in range(2, len(packed), 7):
        with pytest.raises(UserError, match="gzip file is cut short"):
            read(packed[:size])


def test_damage_is_named_and_not_the_text_that_it_garbles(read):
    stored = gzip.compress(log_of(rows=6000).encode(), compresslevel=0)
    with pytest.raises(UserError, match="gzip file is damaged"):
        read(stored.replace(b"3.7", b"x.7", 1))


def test_gzip_is_unpacked_in_bounded_memory(write):
    path = write("log", gzip.compress((b"1" * 9999 + b"\n") * 1000))
    tracemalloc.start()
    try:
        with open_source(path) as source:
            assert sum(1 for _ in source.lines) == 1000
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("header", [HEADER, FOREIGN])
@pytest.mark.parametrize("extra", ["0", "9.5", "ok", "1,2", "7,"])
def test_unnamed_last_fields_are_left_out(read, capsys, header, extra):
    assert read(log_of(header, "{s},{a},{v},25," + extra)) == read(log_of(header))
    assert "more fields than the header has names" in capsys.readouterr().err


PUSHED_ALONG = {
    "row numbers": log_of(form="{n},{s},{a},{v},25"),
    "a decimal comma": log_of(form="{s},1,3,652,25"),
    "thousands": log_of("time_s,voltage_v,temperature_c,current_a", "{s},{v},25,1,200"),
    "the first row only": log_of().replace(",25\n", ",2,5\n", 1),
    "one field more again": log_of(form="{s},{a},{v},25,0", rows=1100) + "11,000,1,3.7,25,0\n",
}


@pytest.mark.parametrize("kind", PUSHED_ALONG)
def test_fields_that_may_be_out_of_place_are_refused(read, kind):
    with pytest.raises(UserError, match="fields under a header of 4"):
        read(PUSHED_ALONG[kind])


@pytest.mark.parametrize("name", ["battery_id", "Pack", "Speicher"])
@pytest.mark.parametrize("header", [HEADER, FOREIGN])
def test_two_batteries_are_refused_by_name_or_chosen(bmsd, write, header, name):
    config = "--config", write("a.toml", ONE_CELL)
    both = write("both.csv", log_of(f"{header},{name}", "{s},1,4.0,20,A\n{s},{a},{v},25,B"))
    status, out, err = bmsd("convert", both, *config)
    assert (status, out) == (1, "")
    assert f"('A', 'B'); choose one, as in --where {name}=A" in err
    alone = bmsd("convert", write("b.csv", log_of()), *config)[1]
    assert bmsd("convert", both, *config, "--where", f"{name}=B")[:2] == (0, alone)
    assert "choose among 'A', 'B'" in bmsd("convert", both, *config, "--where", f"{name}=C")[2]
    assert "matches none of" in bmsd("convert", both, *config, "--where", "other=A")[2]


def test_a_second_battery_far_down_the_file(read):
    log = log_of(FOREIGN + ",Pack No", "{s},{a},{v},25,1", rows=1100) + "0,0,3.5,25,2\n10,0,3.5,25,2\n"
    with pytest.raises(UserError, match="'Pack No' shows more than one battery"):
        read(log)
    assert [row.cell_v for _, row in read(log, where={"pack no": "2"})] == [[3.5], [3.5]]


def test_one_battery_is_not_taken_for_several(read):
    assert read(log_of(HEADER + ",id,battery,battery_id", "{s},{a},{v},25,{n},{v},7")) == read(log_of())
    assert len(read(log_of(HEADER + ",load", "{s},0,3.7,25,off\n{s}.5,-1.5,3.64,25,on"))) == 80
    assert len(read(log_of(HEADER + ",highest", "{s},0,3.7,25,1\n{s}.5,0,3.701,25,2"))) == 80


def timed(times, name="Time"):
    return HEADER.replace("time_s", name) + "\n" + "".join(f"{time},0,3.7,25\n" for time in times)


@pytest.mark.parametrize(
    ("time_format", "times", "expected_s"),
    [
        ("%m%d%H%M%S", "930235950 1001000000", [0, 10]),
        ("%m%d%H%M%S", "111235950 112000000", [0, 10]),
        ("%m%d%H%M%S", "1231235950 101000000", [0, 10]),
        ("%m%d%H%M%S", "228235950 301000000", [0, 10]),
        ("%m%d%H%M%S", "228235950 229000000 301000000", [0, 10, 86410]),
        ("%H%M%S", "235950 0 10 100", [0, 10, 20, 70]),
        ("%H%M%S.%f", "95959.5 100000.25", [0, 0.75]),
        ("%Y%m%d%H%M%S%f", "20240228235959500 20240301000000000", [0, 86400.5]),
        ("%s", "59 100", [59, 100]),
    ],
)
def test_times_in_a_given_format(read, time_format, times, expected_s):
    assert [time_s for time_s, _ in read(timed(times.split()), time_format=time_format)] == expected_s


def test_a_format_may_span_a_date_and_a_time(read):
    log = timed(["20240131,235959", "20240201,1"], "Date,Time")
    assert [time_s for time_s, _ in read(log, time_format="%Y%m%d %H%M%S")] == [0, 2]


def test_a_wrong_format_is_refused(bmsd, write):
    arguments = "convert", write("a.csv", timed(["1399000000"])), "--config", write("a.toml", ONE_CELL)
    assert "does not fit --time-format" in bmsd(*arguments, "--time-format=%m%d%H%M%S")[2]
    for time_format in ("MDDhhmmss", "%H%H", "%Q"):
        assert "is not a time format" in bmsd(*arguments, f"--time-format={time_format}")[2]


@pytest.mark.parametrize("step_s", [1, 10, 30, 60, 600])
@pytest.mark.parametrize(("name", "digits"), [("Time", "%m%d%H%M%S"), ("time_s", "%H%M%S")])
def test_digits_are_not_taken_for_seconds_nor_seconds_for_digits(read, name, digits, step_s):
    moments = [datetime(2024, 10, 5, 1) + timedelta(seconds=step_s * n) for n in range(130)]
    with pytest.raises(UserError, match=r"from 59 to 100.*--time-format"):
        read(timed((moment.strftime(digits) for moment in moments), name))
    assert len(read(timed((1_005_010_000 + step_s * n for n in range(130)), name))) == 130


@pytest.mark.parametrize("header", [HEADER, FOREIGN, "Time (s),Current (A),Voltage (V),Temperature (C)"])
def test_a_sign_that_cannot_be_checked_is_said_to_be_once(read, capsys, header):
    steady = log_of(header, "{s},1.5,3.7,25")
    read(steady)
    assert capsys.readouterr().err.count("sign is unchecked") == 1
    read(steady, keep_sign=True)
    read(log_of(header))
    assert "unchecked" not in capsys.readouterr().err
