"""The measurement log of a battery that reports no single cells."""

import csv

from bmsd.cli import main

CONFIG = '[packs.main]\nchemistry = "lfp"\ncells = 3\ncapacity_ah = 100\ndevices = [{ driver = "pylontech" }]'
HEADER = "time_s,current_a,cell1_v,cell2_v,cell3_v,temp1_c,pack_v,load_v\n"


def test_it_is_replayed_by_the_packs_voltage_and_converted_without_cells(tmp_path, capsys):
    (tmp_path / "bmsd.toml").write_text(CONFIG)
    rows = [f"{second},0,,,,25,{9.9 if second < 6 else 11.1},\n" for second in range(10)]
    (tmp_path / "log.csv").write_text(HEADER + "".join(rows))

    def output_of(command):
        assert main([command, str(tmp_path / "log.csv"), "--config", str(tmp_path / "bmsd.toml")]) == 0
        return list(csv.DictReader(capsys.readouterr().out.splitlines()))

    replayed, converted = output_of("replay"), output_of("convert")
    assert (replayed[5]["charge_allowed"], replayed[9]["faults"]) == ("1", "cell_over_voltage")
    assert (converted[0]["pack_v"], converted[0]["cell1_v"]) == ("9.9", "")
