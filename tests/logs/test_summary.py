from tests.support import PACK_TOML

HEADER = "time_s,current_a,cell1_v,cell2_v,cell3_v,cell4_v,temp1_c,temp2_c\n"


def test_the_summary_has_the_extremes_and_each_trips_first_cause(bmsd, write):
    cells_v = [4.1, 4.3, 4.31, 4.1, 4.1, 4.1, 4.3, 4.35]
    log = HEADER + "".join(f"{600 * n},{n / 10},4.1,{v},4.05,4.1,25,{20 + n}\n" for n, v in enumerate(cells_v))
    _, out, err = bmsd("replay", write("log.csv", log), "--config", write("a.toml", PACK_TOML))
    soc_pct = float(out.splitlines()[-1].split(",")[6])
    lines = err.splitlines()
    assert abs(float(lines.pop(4).removeprefix("final SoC").removesuffix("%")) - soc_pct) < 0.06
    assert lines == [
        "rows         8 over 4200 s (1 h 10 min)",
        "voltage      4.050 V (cell 3 at 0 s) to 4.350 V (cell 2 at 4200 s)",
        "temperature  20.0 °C (sensor 2 at 0 s) to 27.0 °C (sensor 2 at 4200 s)",
        "current      +0.00 A (at 0 s) to +0.70 A (at 4200 s)",
        "trips        2",
        "  cell_over_voltage: 2 times, first at 1200 s: cell 2 reached 4.310 V, above 4.250 V",
    ]


def test_a_sensor_that_never_reads_is_named(bmsd, write):
    log = write("log.csv", HEADER + "0,0,3.6,3.6,3.6,3.6,,\n")
    err = bmsd("replay", log, "--config", write("a.toml", PACK_TOML))[2]
    assert "temperature  no readings" in err
    assert "still waiting for temperature 1, temperature 2" in err
