import gzip
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.core.types import Readings
from bmsd.errors import UserError
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.write import log_lines
from tests.logs.reading import read_for_fit, read_log
from tests.support import PACK_TOML, bmsd_process

HEADER = "time_s,current_a,voltage_v,temperature_c\n"
BODY = "0,-1.5,3.652,25.5\n1.5,0.25,,25.5\n1.5,2.0,3.701,26.5\n"
CLEAN = HEADER + BODY
ROWS = [(0, -1.5, [3.652], [25.5]), (1.5, 0.25, [None], [25.5]), (1.5, 2.0, [3.701], [26.5])]
ONE_CELL = PACK_TOML.replace("cells = 4", "cells = 1")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(write):
    def read(content, cells=1, **options):
        rows = read_log(write("log.csv", content), cells, LogOptions(**options))
        return [(time_s, row.current_a, row.cell_v, row.temperature_c) for time_s, row in rows]

    return read


def each_field(form):
    return "".join(",".join(map(form.format, line.split(","))) + "\n" for line in CLEAN.splitlines())


def with_note(note):
    return "".join(f"{note},{line}\n" for line in BODY.splitlines())


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": ("Time (s),Current [A],Voltage / V,Temperature (°C)\n" + BODY).encode("cp1252"),
    "cp1251 title": ("Батарея\n" + CLEAN).encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "quoted decimal commas": each_field('"{}"').replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "sep": "sep=!\n" + CLEAN.replace(",", "!"),
    "quotes": each_field('"{}"'),
    "spaces and case": each_field(" {} ").upper(),
    "numpy": "# " + CLEAN.replace(",,", ",nan,").replace(",", " "),
    "title": 'Cell 7, "warm\n# time_s is in seconds\n,,,\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n \n"),
    "comment": CLEAN + '# stopped, "by hand\n',
    "units": HEADER + "s,A,V,°C\n" + BODY,
    "header again": CLEAN.replace("\n1.5,2", "\n" + HEADER + "1.5,2"),
    "trailing delimiter": HEADER + BODY.replace("\n", ",\n"),
    "note of two lines": HEADER.replace("\n", ",note\n") + BODY.replace("\n", ',"a,\nb"\n'),
    "line breaks in names": '"Time\n(s)","Current\n(A)","Voltage\n(V)","Temperature\n(°C)"\n' + BODY,
    "line break in the last name": 'time_s,current_a,voltage_v,"Temperature\r\n(°C)"\r\n' + BODY,
    "line breaks under a title": 'Cell 7, "warm\n"Time\n\n(s)";Current (A);"Voltage\n(V)";Temp (C)\n'
    + BODY.replace(",", ";"),
    "line break in an unused name": '"Notes,\nif any",' + HEADER + with_note("ok"),
    "notes that start with #": "note," + HEADER + with_note("# 2 is warm"),
    "notes with # on their second line": "note," + HEADER + with_note('"a\n# b"'),
    "comments among notes": "note," + HEADER + with_note("#a") + '# cell 2, at 5 A, was "warm, 30 C, or so\n#,,,,\n',
    "a row commented out": CLEAN + "# 2,2.0,4.9,26.5\n",
    "no last newline": CLEAN.rstrip(),
    "power cut": CLEAN + "\0" * 3000,
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_log_is_the_same_however_it_was_saved(read, capsys, form):
    assert read(SAVED[form]) == ROWS
    assert capsys.readouterr().err == ""


def stamped(*times):
    return HEADER + "".join(f'"{time}",1,3.6,25\n' for time in times)


@pytest.mark.parametrize(
    ("first", "second", "elapsed_s"),
    [
        ("2024-02-28T23:59:59", "2024-03-01T00:00:00.5", 86401.5),
        ("2024-10-27 02:59:00+02:00", "2024-10-27 02:00:00+01:00", 60),
        ("2024-01-01T12:00:00Z", "2024-01-01 07:00:01 -0500", 1),
        ("2024/01/31 23:59", "2024/02/01", 60),
        ("01.02.2024 23:59:59,5", "02.02.2024 00:00:00", 0.5),
        ("12/01/2024 23:59:59", "13/01/2024 00:00:00", 1),
        ("1/2/2024 11:59:59 AM", "1/2/2024 12:00:01 PM", 2),
        ("1/31/24 11:59:59 PM", "2/1/24 12:00:01 AM", 2),
        ("31-Jan-2024 23:59:59", "01-Feb-2024 00:00:00", 1),
        ("Wed Jan 31 23:59:59 CET 2024", "Thu Feb  1 00:00:02 CET 2024", 3),
        ("0:00:05", "100:00:05", 360000),
    ],
)
def test_timestamps_count_from_the_first_row(read, first, second, elapsed_s):
    assert [row[0] for row in read(stamped(first, second))] == [0, elapsed_s]


def test_a_date_and_a_time_in_two_columns(read):
    log = "Date,Time,current_a,voltage_v,temperature_c\n2024-01-31,23:59:59,1,3.6,25\n2024-02-01,00:00:01,1,3.6,25\n"
    assert [row[0] for row in read(log)] == [0, 2]


@pytest.mark.parametrize(("order", "days"), [("dmy", 1), ("mdy", 31)])
def test_the_order_of_day_and_month_can_be_given(read, order, days):
    assert read(stamped("01/01/2024 00:00", "02/01/2024 00:00"), date_order=order)[1][0] == days * 86400


REFUSED = [
    (stamped("01/01/2024 23:59", "02/01/2024 00:00"), "line 3: .*which is the day.*--date-order dmy or mdy"),
    (stamped("2024-01-01 00:00Z", "2024-01-01 00:01"), "line 3: .*cannot be compared"),
    (stamped("23:59:59", "00:00:00"), "line 3: time goes back.*need their date"),
    (stamped("12:30"), "line 2: the time is '12:30'"),
    (stamped(5, 4), "line 3: time goes back from '5' to '4'; sort"),
    (stamped(1700000000000), "line 2: time_s .*use seconds"),
    (CLEAN.replace("time_s", "Time"), "line 1: .*no stated unit.*--column time_s=Time"),
    ("title\n\n" + CLEAN.replace("3.701", "high"), "line 6: voltage_v is 'high', not a number"),
    (CLEAN.replace("3.701", "inf"), "line 4: voltage_v is 'inf'"),
    (CLEAN + "time_s,voltage_v,current_a,temperature_c\n", "line 5: a second header"),
    (CLEAN.replace("temperature_c", "temperature_c,Voltage V"), "line 1: columns 3 and 5 are both voltage_v"),
    (CLEAN.replace("current_a", "Current (%)"), "line 1: no column current_a .*--column current_a=NAME"),
    ("when,I,U,Temp\n" + BODY, "line 1: no column time_s among 'when', 'I'"),
    (CLEAN.replace("voltage_v", "cell1_v,cell2_v"), "line 1: cells: 2 in the log, 1 in the config"),
    (CLEAN.replace("voltage_v", "cell1_v,cell3_v"), "line 1: no column cell2_v"),
    (GERMAN + "1.000;1;3,6;25\n", "line 5: time_s is '1.000'.*thousands"),
    (CLEAN + '"1,000.5",1,3.6,25\n', "line 5: .*thousands"),
    (CLEAN + "1,000,1,3.6,25\n", "line 5: 5 fields under a header of 4"),
    (HEADER + "0,1\n" + BODY, "line 2: only 2 of the header's 4 fields"),
    (HEADER + '0,1,3.6,"25\n' + BODY, "line 2: a quote is opened and never closed"),
    (CLEAN + "1" * 200_000, "line 5: longer than 100,000 characters"),
    ("a," * 20_000, "line 1: more than 10,000 fields"),
    ("", "the file is empty"),
    (HEADER, "no rows under the header"),
    (BODY, "no header in the first 200 lines"),
    (bytes(range(256)), "not a text file"),
    (gzip.compress(gzip.compress(CLEAN.encode(), mtime=0)), "compressed twice"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(read, content, message):
    with pytest.raises(UserError, match=f"log.csv.*{message}"):
        read(content)


def test_one_voltage_is_not_taken_for_many_cells(read):
    with pytest.raises(UserError, match="log cell1_v to cell4_v"):
        read(CLEAN, cells=4)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "form", ["{},1.0,25.0,3.65{}", "{},1.0,3.6,2{}", '"{}","1.0","3.6","25.{}"', "{},1,3.6,2.{}e+01"]
)
def test_a_last_line_cut_anywhere_is_dropped_and_a_whole_one_kept(read, capsys, form, encoding):
    lines = [form.format(n, n) for n in range(1, 5)]
    before = (HEADER + "\n".join(lines[:3]) + "\n").encode(encoding)
    whole = (HEADER + "\n".join(lines)).encode(encoding)
    rows = read(whole)
    assert (len(rows), capsys.readouterr().err) == (4, "")
    for size in range(len(before) + 1, len(whole)):
        assert read(whole[:size]) == rows[:3], whole[:size]
        assert "line 5: the last line looks cut short" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fields", "is_kept"),
    [("10 10 9", True), ("10.1 10.0 9.9", True), ("25 25.1 25.2 25", True), ("3.7 3.8 4 3.9 3", False)],
)
def test_a_last_number_that_is_only_shorter_is_kept(read, fields, is_kept):
    lines = [f"{n},1,3.6,{field}" for n, field in enumerate(fields.split())]
    assert len(read(HEADER + "\n".join(lines))) == len(lines) - (not is_kept)


def test_a_lead_up_reads_back_with_its_bleed_levels(write):
    rows = [(-0.2, Readings([3.6, None], [25.0], 1.0, [0, 80])), (0.0, Readings([3.6, 3.7], [None], None, [0, 0]))]
    assert list(read_log(write("log.csv", "".join(log_lines(rows))), 2)) == rows


def test_only_the_fit_reads_soc_ref(read, write):
    header = "time_s,current_a,cell2_v,cell1_v,temp1_c,soc_ref\n"
    rows = list(read_for_fit(write("fit.csv", header + "0,1,3.7,3.6,25,0.5\n1,1,3.7,3.6,25,\n")))
    assert [(row.cell_v, soc) for _, row, soc in rows] == [([3.6, 3.7], 0.5), ([3.6, 3.7], None)]
    assert [soc for *_, soc in read_for_fit(write("fit.csv", CLEAN))] == [None] * 3
    assert read(header + "0,1,3.7,3.6,25,word\n", cells=2) == [(0, 1, [3.6, 3.7], [25])]


def test_options_map_names_and_flip_the_current(bmsd, write):
    config = write("a.toml", PACK_TOML)
    clean = "time_s,current_a,cell1_v,cell2_v,cell3_v,cell4_v,temp1_c\n0,-2,3.5,3.6,3.7,3.8,25\n"
    other = "t,Ток,V4,V3,V2,V1,temp1_c,current_a\n0,2,3.8,3.7,3.6,3.5,25,99\n".encode("cp1251")
    options = ["--column=time_s=t", "--column=current_a=ток", "--column=cell{n}_v=V{n}", "--flip-current"]
    expected = bmsd("replay", write("clean.csv", clean), "--config", config)
    assert expected[0] == 0
    assert bmsd("replay", write("b.csv", other), "--config", config, *options, "--encoding=cp1251") == expected
    status, out, err = bmsd("replay", write("b.csv", other), "--config", config, *options)
    assert (status, out) == (1, "")
    assert "--encoding" in err
    assert bmsd("replay", "b.csv", "--config", config, "--column=Amps=current_a")[0] == 1


def test_a_pack_with_no_current_sensor_needs_no_current_column(bmsd, write):
    log = write("log.csv", "time_s,voltage_v,temperature_c\n0,3.6,25\n")
    out = bmsd("replay", log, "--config", write("a.toml", ONE_CELL + 'sensors.current = "none"'))[1]
    assert out.splitlines()[1].startswith("0,1,1,")


def test_a_log_can_be_piped_in(write):
    with bmsd_process("replay", "-", "--config", write("a.toml", ONE_CELL), stdin=-1) as process:
        out, _ = process.communicate(GERMAN, timeout=60)
    assert [line.split(",")[0] for line in out.splitlines()] == ["time_s", "0", "1.5", "1.5"]


def test_memory_does_not_grow_with_the_log(write):
    path = write("log.csv", HEADER + "".join(f"{n},1.0,3.6,25.0\n" for n in range(30_000)))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_log(path, 1)) == 30_000
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 2
    finally:
        tracemalloc.stop()


@given(
    st.sampled_from([CLEAN, GERMAN, stamped("1/31/24 11:59 PM", "2/1/24 1:00 AM")]),
    st.integers(0, 100),
    st.text('0123456789,;."\n\r\0 :-/#eé', max_size=6),
)
def test_damage_never_gives_a_traceback(tmp_path, log, at, inserted):
    (tmp_path / "log.csv").write_bytes((log[:at] + inserted + log[at + 1 :]).encode())
    try:
        times_s = [time_s for time_s, _ in read_log(tmp_path / "log.csv", 1)]
    except UserError:
        return
    assert times_s == sorted(times_s)


def test_a_name_with_a_line_break_keeps_its_column_and_the_lines_keep_their_numbers(read):
    header = '"Temperature\n(°C)",Time (s),Current (A),Voltage (V)\n'
    assert read(header + "31,0,1,3.7\n") == [(0, 1, [3.7], [31])]
    with pytest.raises(UserError, match="line 4: Voltage"):
        read(header + "31,0,1,3.7\n31,1,1,high\n")


def test_a_damaged_row_with_a_note_is_an_error_and_not_a_comment(read):
    with pytest.raises(UserError, match="line 3: current_a is 'x'"):
        read("note," + HEADER + "a,0,1,3.7,25\n#b,1,x,4.4,25\n")


def test_totals_under_a_column_of_notes_are_not_readings(read, capsys):
    rows = "start,0,1,3.7,25\nmax,10,2,3.8,25\nend,20,1,3.7,25\n"
    summaries = "Total,30,4,11.2,75\nMax,20,2,3.8,25\n"
    assert [time_s for time_s, *_ in read("note," + HEADER + rows + summaries)] == [0, 10, 20]
    assert "skipped 2 rows of summaries" in capsys.readouterr().err
