"""Logs in other people's names, units and signs. The headers are in their style, and the numbers are ours."""

import os
import random
import re
import shlex
import threading

import pytest

from bmsd.config.chemistry import chemistry_named
from bmsd.errors import UserError
from bmsd.logs.reading.options import LogOptions
from tests.logs.reading import read_log
from tests.support import PACK_TOML

PACK = {"chemistry": chemistry_named("nmc"), "capacity_ah": 3.0}
CONFIG = '[packs.main]\nchemistry = "nmc"\ncells = {}\ncapacity_ah = 3\n'
CURRENTS_A = [0, -1.5, -1.5, 0, 0.75, 0.75, 0, -3, 0]
TRUTH = [(36.0 * n, a, 3.7 + 0.04 * a) for n, a in enumerate(CURRENTS_A)]  # a cell of 40 mΩ


def log_of(header, form, rows=TRUTH):
    lines = [header]
    for n, (s, a, v) in enumerate(rows):
        fields = {"n": n, "s": s, "a": a, "v": v, "ms": s * 1000, "h": s / 3600, "ma": a * 1000, "mv": round(v * 1000)}
        fields |= {"hms": f"00:{int(s) // 60:02}:{int(s) % 60:02}", "unix": int(1.7e9 + s), "pack": 4 * v}
        fields |= {"minutes": s / 60}
        fields |= {"out": -a, "size": abs(a), "state": "R" if not a else "C" if a > 0 else "D"}
        fields |= {"word": "Rest" if not a else "CC_Chg" if a > 0 else "CC DChg", "code": 0 if not a else 1 + (a < 0)}
        lines.append(form.format(**fields))
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(write):
    return lambda log, cells=1, **options: list(read_log(write("log.csv", log), cells, LogOptions(**PACK, **options)))


def assert_true(rows, cells=1, temperatures_c=()):
    assert [time_s - rows[0][0] for time_s, _ in rows] == pytest.approx([s for s, _, _ in TRUTH], abs=1e-4)
    assert [row.current_a for _, row in rows] == pytest.approx(CURRENTS_A)
    for (_, row), (_, _, cell_v) in zip(rows, TRUTH, strict=True):
        assert row.cell_v == pytest.approx([cell_v] * cells)
        assert row.temperature_c == pytest.approx(list(temperatures_c))


# Header, row, cells, and the temperatures that are the cells'
STYLES = {
    "BDF labels": (
        "Test Time / s,Voltage / V,Current / A,Ambient Temperature / degC,Surface Temperature T1 / degC",
        "{s},{v},{a},9,25",
        1,
        [25],
    ),
    "BDF names": ("unix_time_second,voltage_volt,current_ampere,temperature_t1_celsius", "{unix},{v},{a},25", 1, [25]),
    "Arbin": (
        "Date Time,Test Time (s),Step Time (s),Current (A),Voltage (V),"
        "dV/dt (V/s),Aux_Temperature_1 (C),Aux_dT/dt_1 (C/s)",
        "\t01/02/2024 {hms},{s},1,{a},{v},0,25,0",
        1,
        [25],
    ),
    "Arbin, no units": ("Test_Time,DateTime,Current,Voltage,Temperature", "{s},{unix},{a},{v},25", 1, [25]),
    "Battery Archive": (
        "Date_Time,Test_Time (s),Current (A),Voltage (V),Environment_Temperature (C),Cell_Temperature (C)",
        "2024-01-31 {hms},{s},{a},{v},9,25",
        1,
        [25],
    ),
    "Maccor": (
        "Today's Date\t1/31/2024\nRec#\tStep\tTestTime\tAmp-hr\tmAmps\tVolts\tState",
        "{n}\t1\t  1d {hms}.5\t0\t{size}e3\t{v}\t{state}",
        1,
        [],
    ),
    "Maccor, minutes": (
        "Rec,TestTime,Amps,Volts,MD,DPt Time",
        "{n},{minutes},{size},{v},{state},1/31/2024 {hms}",
        1,
        [],
    ),
    "Neware": (
        "Record Index,Status,Cur(mA),Voltage(mV),Relative Time(h:min:s.ms),Absolute Time",
        "{n},{word},{ma},{mv},0:00:00.000,2024-01-31 {hms}",
        1,
        [],
    ),
    "Landt": ("Record,Test Time/Sec,Current/uA,Voltage/V,Step-State", "{n},{s},{ma}e3,{v},x", 1, []),
    "BioLogic": (
        "lim\tTime\tEcell\nvalue\t1\t2\nmode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA",
        "1\t{s}\t0\t{v}\t{ma}",
        1,
        [],
    ),
    "Gamry": (
        "CURVE\tTABLE\n\tPt\tT\tVf\tIm\tVu\tTemp\n\t#\ts\tV vs. Ref.\tA\tV\tdeg C",
        "\t{n}\t{s}\t{v}\t{a}\t0\t-273.15",
        1,
        [],
    ),
    "PEC": (
        "Step,Total Time (Seconds),Voltage (mV),Current (mA),Cell surface temperature (°C)",
        "1,{s},{mv},{ma},25",
        1,
        [25],
    ),
    "Bitrode": (
        '"Total Time, S","Current, A","Voltage, V","Temperature A1, °C",Mode',
        "{s},{size},{v},25,{word}",
        1,
        [25],
    ),
    "hours and kelvin": ("Run Time (h),I[A],U[V],T1[K]", "{h},{a},{v},298.15", 1, [25]),
    "ZKETech": ("Time(S),Cur(A),Vol(V)", "{s},{out},{v}", 1, []),
    "VESC": (
        "ms_today;input_voltage;temp_mos_max;temp_motor;current_motor;current_in",
        "{ms};{pack};50;60;99;{out}",
        4,
        [],
    ),
    "Orion": (
        "Time,Pack Voltage,Pack Current,Highest Cell Voltage,Highest Temperature,Lowest Temperature",
        "Wed Jan 31 {hms} CET 2024,{pack},{out},4,26,24",
        4,
        [26, 24],
    ),
    "units in fields": (
        "Date,Time,Total Voltage,Current,Cell 01 Voltage,Cell 02 Voltage,MOS Temp,Battery T1",
        "2024-01-31,{hms},7.4V,{ma} mA,{v}V,{mv}mV,40°C,77°F",
        2,
        [25],
    ),
    "cells from 0": ("timestamp,current,cell0,cell1,cell2,ntc1,ntc2", "{unix}000,{a},{mv},-{mv},0,25,0", 2, [25]),
    "InfluxDB": (
        "_time,jk_bms_current,jk_bms_cell_voltage_1,jk_bms_cell_voltage_2,jk_bms_temperature_sensor_1",
        "2024-01-31T{hms}Z,{a},{v},{v},25",
        2,
        [25],
    ),
    "multiples": ("millis,Current (10mA),Cell 1 (0.1mV),Temp (0.1C)", "{ms},{a}e2,{mv}0,250", 1, [25]),
    "a state's key": (
        "Time (s),Current (A),Voltage (V),Charging (1) Discharging (2) Status",
        "{s},{size},{v},{code}",
        1,
        [],
    ),
    "milliamps by size": ("Time (s),Current,Voltage,Batt,Aux. ?T(?)", "{s},{ma},{mv},50,1", 1, []),
    "a probe in two units": (
        "epoch time,Pack Amps,CP1,CP2,Pack T1 F,Pack T1 C,Pack T2 C",
        "{unix},{out},{mv},{mv},77,25,none",
        2,
        [25],
    ),
}


@pytest.mark.parametrize("style", STYLES)
def test_it_is_read_with_no_option_and_says_how(read, capsys, style):
    header, form, cells, temperatures_c = STYLES[style]
    assert_true(read(log_of(header, form), cells), cells, temperatures_c)
    err = capsys.readouterr().err
    assert "time is" in err
    assert ("temperature is not judged" in err) == (not temperatures_c)
    assert ("single cells" in err) == ("{pack}" in form)
    assert "warning" not in err


def test_decimal_commas_and_a_spreadsheets_errors(read):
    log = log_of("time/s\tEwe/V\tI/mA", "{s}\t{v}\t{ma}").replace(".", ",")
    assert_true(read(log))
    (_, row), *_ = read("time_s,current_a,cell1_v,temp1_c\n0,n/a,#DIV/0!,--\n")
    assert (row.current_a, row.cell_v, row.temperature_c) == (None, [None], [None])


def test_zero_is_a_reading_in_our_format_and_a_gap_in_others(read):
    assert read("time_s,current_a,cell1_v,temp1_c\n0,1,3.6,0\n1,1,0,0\n2,1,3600,0\n")[1][1].cell_v == [0]
    assert read("time_s,current_a,cell1_v,temp1_c\n0,1,3600,0\n")[0][1].cell_v == [3600]
    assert read("Time (s),Amps,Cell 1 (mV)\n0,1,3600\n1,1,0\n")[1][1].cell_v == [None]


def test_our_names_shut_out_their_synonyms(read, capsys):
    log = log_of("Test Time (h),time_s,Amps,current_a,V1,voltage_v,T1,temp1_c,State", "{n},{s},9,{a},9,{v},9,25,C")
    assert_true(read(log), 1, [25])
    assert capsys.readouterr().err == ""


OPEN = {
    "time": ("Time,Current (A),Voltage (V)", "{s},{a},{v}", "--column time_s=Time", "--column time_s=Time"),
    "hours": ("Time,Current (A),Voltage (V)", "{h},{a},{v}", "time_h", "--column time_h=Time"),
    "current": ("Time (s),I,Voltage (V)", "{s},{ma}e-2,{v}", None, "--column current_da=I"),
    "voltage": ("Time (s),Amps,U", "{s},{a},{mv}e-1", "cv for 10 mV", "--column voltage_cv=U"),
    "cells": ("Time (s),Amps,Cell 1", "{s},{a},{mv}e-1", "'cell{n}_mv=Cell {n}'", "--column 'cell{n}_cv=Cell {n}'"),
    "temperature": ("Time (s),Amps,Volts,Temp", "{s},{a},{v},77", "temperature_f", "--column temperature_f=Temp"),
    "two currents": ("Time (s),Current,Current,Volts", "{s},9,{a},{v}", "current_a=2", "--column current_a=3"),
    "no sign": ("Time (s),Amps,Volts,Phase", "{s},{size},{v},{word}", "state=NAME", "--column state=Phase"),
}


@pytest.mark.parametrize("case", OPEN)
def test_what_is_open_is_refused_and_the_option_settles_it(bmsd, write, case):
    header, form, hint, options = OPEN[case]
    config = write("a.toml", CONFIG.format(1))
    log = write("log.csv", log_of(header, form))
    if hint:
        status, out, err = bmsd("replay", log, "--config", config)
        assert (status, out) == (1, "")
        assert hint in err
    clean = write("clean.csv", log_of("time_s,current_a,voltage_v,temperature_c", "{s},{a},{v},25"))
    assert (
        bmsd("replay", log, "--config", config, *shlex.split(options))[:2]
        == bmsd("replay", clean, "--config", config)[:2]
    )


def test_a_fit_reads_them_too(bmsd, write, tmp_path):
    rows = [(10 * n, -1.5 * (n % 20 > 4), 4.19 - 0.001 * n - 0.06 * (n % 20 > 4)) for n in range(400)]
    log = write("log.csv", log_of("Run Time (h),Current,Cell 1,Cell 2,Cell 3", "{h},{ma},{mv},{mv},0", rows))
    status, out, err = bmsd("fit", log, "--capacity-ah=3", "--chemistry=nmc", "--output", tmp_path / "cell.toml")
    assert status == 0, err
    assert "'Current' in mA" in err
    assert "fitted as if at 25 °C" in out


def test_a_current_that_could_be_amps_or_less_is_refused(read):
    with pytest.raises(UserError, match="current_ma"):
        read("Time (s),Current,Volts\n0,0,3.7\n1,120,3.705\n2,0,3.7\n")


def test_millivolts_with_a_thousands_separator_are_not_taken_for_a_flat_cell(read):
    with pytest.raises(UserError, match="thousands separators"):
        read(log_of("Time (s),Current (A),Voltage (mV)", '{s},{n},"{mv:,}"'))


def test_a_word_among_the_temperatures_is_an_error_and_not_a_dead_probe(read):
    log = log_of("Time (s),Current (mA),Voltage (mV),Temperature (C)", "{s},{ma},{mv},25")
    with pytest.raises(UserError, match=r"line 2.*about 25"):
        read(log.replace(",25", ",about 25", 1))


def test_a_packs_voltage_is_not_taken_for_a_cells(read):
    with pytest.raises(UserError, match="not the voltage of one cell"):
        read(log_of("Time (s),Amps,Voltage (V)", "{s},{a},{pack}"))


def test_a_stated_sign_is_kept_with_a_warning(read, capsys):
    backwards = [-current_a for current_a in CURRENTS_A]
    for header, options in [
        ("time_s,current_a,voltage_v", {}),
        ("Time (s),Amps,Volts", {"keep_sign": True}),
    ]:
        assert [row.current_a for _, row in read(log_of(header, "{s},{out},{v}"), **options)] == backwards
        assert re.search("warning: .*sign looks reversed; add --flip-current", capsys.readouterr().err)
    assert_true(read(log_of("Time (s),Amps,Volts", "{s},{out},{v}"), flip_current=True))
    assert "warning" not in capsys.readouterr().err


def test_a_steady_discharge_shows_its_sign_and_a_cycle_shows_that_it_has_none(read):
    falling = [(60 * n, 1.0, 4.1 - 0.01 * n) for n in range(30)]
    assert {row.current_a for _, row in read(log_of("Time (s),Amps,Volts", "{s},{a},{v}", falling))} == {-1}
    rising = [(1800, 0.0, 3.85), *((1860 + 60 * n, 1.0, 3.86 + 0.01 * n) for n in range(30))]
    with pytest.raises(UserError, match="sign is unclear"):
        read(log_of("Time (s),Amps,Volts", "{s},{a},{v}", falling + rising))


def test_a_voltage_that_settles_after_a_tapering_charge_does_not_flip_it(read):
    rows = [(60 * n, max(0.0, 1.5 - 0.05 * n), 4.2 - 0.001 * max(0, n - 30)) for n in range(100)]
    assert read(log_of("Time (s),Amps,Volts", "{s},{a},{v}", rows))[0][1].current_a == 1.5


def test_late_evidence_flips_a_file_and_warns_of_a_stream(read, tmp_path, capsys):
    rows = [(n, 0.0, 3.7) for n in range(2000)] + [(2000 + s, a, v) for s, a, v in TRUTH]
    log = log_of("Time (s),Amps,Volts", "{s},{out},{v}", rows + [(3000 + n, 0.0, 3.7) for n in range(100)])
    assert read(log)[2001][1].current_a == -1.5
    capsys.readouterr()

    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=(log,), daemon=True).start()
    stream = read_log(tmp_path / "pipe", 1, LogOptions(**PACK))
    assert [next(stream) for _ in range(2012)][2001][1].current_a == 1.5
    assert "sign looks reversed" in capsys.readouterr().err
    assert len(list(stream)) == 97


@pytest.mark.parametrize(
    ("header", "times", "expected_s", "remark"),
    [
        ("time_s", "10 20 3 30 40", [10, 20, 30, 40], r"1 row with a wrong time \(on line 4\)"),
        ("time_s", "10 20 9999 30 40", [10, 20, 30, 40], r"1 row with a wrong time \(on line 4\)"),
        ("time_s", "10 20 #REF! 30 Total", [10, 20, 30], "(?s)1 row with no time.*1 row of summaries"),
        ("Test Time (s)", "10 20 0 30 40", [10, 20, 30, 40], "1 row with a wrong time"),
        ("Time (s)", "0 10 20 0 10 20 5 15", [0, 10, 20, 20, 30, 40, 45, 55], "restarts 2 times"),
        ("Time", "0:00:00 0:00:10 0:00:20 0:00:00 0:00:10", [0, 10, 20, 20, 30], "restarts once"),
        ("Time", "23:59:50 23:59:59 00:00:05 00:00:15", [0, 9, 15, 25], "midnight"),
    ],
)
def test_time_keeps_running_forwards(read, capsys, header, times, expected_s, remark):
    log = f"{header},current_a,voltage_v,temp1_c\n" + "".join(f"{time},1,3.6,25\n" for time in times.split())
    assert [time_s for time_s, _ in read(log)] == expected_s
    assert re.search(remark, capsys.readouterr().err)


def test_a_step_clock_restarts_with_its_step_even_if_it_does_not_fall(read):
    log = "Step,Step Time (s),Amps,Volts\n1,0,0,3.6\n1,5,0,3.6\n2,10,0,3.6\n2,20,0,3.6\n3,1,0,3.6\n"
    assert [time_s for time_s, _ in read(log)] == [0, 5, 15, 25, 26]


def test_summaries_set_to_the_left_of_the_rows_are_skipped(read, capsys):
    header = "Cycle,Capacity(Ah)\n,Step,End Voltage(V)\n,,Total Time,Current(A),Voltage(V)\n1,3.0,1,2,3,4,5,6"
    assert_true(read(log_of(header, ",,{hms},{a},{v}\n,{n},00:00:01,9,9")))
    assert "skipped 10 rows of summaries" in capsys.readouterr().err


def test_a_log_with_no_temperature_is_estimated_and_its_voltage_judged(bmsd, write):
    log = write(
        "log.csv", "Time (s),Amps,Pack Volts\n" + "".join(f"{n},0,{15 if n < 5 else 17.2}\n" for n in range(20))
    )
    status, out, err = bmsd("replay", log, "--config", write("a.toml", PACK_TOML))
    rows = [line.split(",") for line in out.splitlines()]
    assert (status, rows[4][1], rows[-1][4]) == (0, "1", "cell_over_voltage")
    assert 0 < float(rows[4][6]) < 100
    assert "temperature  not in the log, and not judged" in err


PIECES = [*'0123456789,;\t."\n\r\0 :-/#()[]e°%', "", "1e999", "n/a", "Total", "mV", "0d ", "9" * 30, "²", "٣", "\n\n"]


def damaged(rng, log):
    for _ in range(rng.randint(1, 4)):
        lines, at = log.split("\n"), rng.randrange(len(log) + 1)
        first, second = rng.randrange(len(lines)), rng.randrange(len(lines))
        lines.insert(first, lines[second] if rng.random() < 0.5 else lines.pop(second))
        edited = log[:at] + rng.choice(PIECES) + log[at + rng.choice([0, 1, 1, 8]) :]
        log = rng.choice([edited, edited, edited, "\n".join(lines), log[:at]])
    return log


@pytest.mark.parametrize("seed", range(3))
def test_any_damage_ends_in_rows_or_a_clear_error(read, seed):
    rng, outcomes = random.Random(seed), set()
    ours = ("time_s,current_a,cell1_v,temp1_c,bleed1_pct", "{s},{a},{v},25,0", 1, [25])
    for header, form, cells, _ in [*STYLES.values(), ours] * 10:
        try:
            rows = read(damaged(rng, log_of(header, form)), cells)
        except UserError as error:
            outcomes.add("log.csv" in str(error) and "refused")
        else:
            outcomes.add("read")
            assert [time_s for time_s, _ in rows] == sorted(time_s for time_s, _ in rows)
            assert {len(row.cell_v) for _, row in rows} == {cells}
    assert outcomes == {"read", "refused"}
