import pytest

from bmsd.config.chemistry import CHEMISTRIES
from bmsd.config.load import load_config
from bmsd.core.safety.rules import Rule, Threshold
from bmsd.core.types import NEITHER
from bmsd.paths import SHIPPED
from tests.support import PACK_TOML, config_of

SECOND = PACK_TOML.replace("main", "b")
INVERTER = '[inverter]\ndialect = "victron"\nchannel = "can1"'
COLD_POINT = "{ temperature_c = 5, c_rate = 0.1 }"
FUSE = '{ temperature = 4, role = "fuse", max_temperature_c = 90 }'


def pack_with(text):
    return PACK_TOML + text + "\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            pack_with("limits.cell_max_v = 42"),
            "packs.main.limits.cell_max_v = 42: nmc cells do not survive this; use 2 to 4.35 V",
        ),
        (pack_with("limits.cell_min_v = 1.9"), "limits.cell_min_v = 1.9: nmc cells do not survive this"),
        (pack_with("limits.max_temperature_c = 140"), "limits.max_temperature_c = 140: nmc cells do not survive"),
        (
            pack_with("limits.cell_min_v = 4.3"),
            "cell_min_v = 4.3: cell_min_v (4.3) must be at least 0.07 below cell_max_v (4.25)",
        ),
        (pack_with("limits.cell_max_v = 2.9"), "cell_max_v = 2.9: cell_min_v (3) must be"),
        (pack_with("limits.charge_max_temperature_c = 61"), "must not be above max_temperature_c (60)"),
        (pack_with("limits.fan_on_c = 70"), "limits.fan_on_c = 70: fan_on_c (70) must not be above"),
        (pack_with("limits.discharge_max_a = -5"), "limits.discharge_max_a = -5: too low; use more than 0"),
        (pack_with('limits.cell_max_v = "4.2V"'), 'cell_max_v = "4.2V": write a number, with no quotes or unit'),
        (pack_with("limits.cell_max_v = nan"), "cell_max_v = NaN: write a finite number"),
        (pack_with("limits.cell_max_v = true"), "cell_max_v = true: write a number"),
        (pack_with("limits.cell_maxv = 4.2"), "limits.cell_maxv = 4.2: unknown key; did you mean cell_max_v?"),
        (pack_with("limits = 4"), "packs.main.limits = 4: write this as a table"),
        (pack_with("nodes = [{ id = 1, cell = 4 }]"), "packs.main.nodes[1].cell = 4: unknown key; did you mean cells?"),
        (pack_with("nodes = [{ id = 1, cells = 25 }]"), "nodes[1].cells = 25: too high; use 24 or less"),
        (pack_with("nodes = [{ id = 249, count = 4 }]"), "nodes[1].count = 4: node IDs end at 250"),
        (pack_with("nodes = [{ id = 1, cells = 3 }]"), "cells = 4: the nodes listed measure 3 cells"),
        (pack_with("nodes = [{ id = 1, cells = 2 }, { id = 1, cells = 2 }]"), "node 1 is already in pack main"),
        (pack_with("nodes = [{ id = 1, cells = 4, temperatures = 0 }]"), "give at least one node a temperature"),
        (pack_with('balancing.strategy = "best"'), "strategy = \"best\": unknown choice; use 'difference'"),
        (pack_with("balancing.hysteresis_mv = 50"), "hysteresis_mv = 50: use less than threshold_mv (50)"),
        (pack_with("balancing.resistor_ohm = 22"), "the built-in gate_table was measured with 5 ohms"),
        (pack_with('relays.wiring = "main"\nsensors.current = "none"'), "one contactor needs a current sensor"),
        (pack_with("sensors.current_node = 9"), "current_node = 9: name one of the cell nodes"),
        (pack_with("charging.current_a = 1").replace("nmc", "nimh"), "a nimh charge cannot be ended by voltage"),
        (pack_with("charging.current_a = 3"), "charging.current_a = 3: use less than charge_max_a (2.5)"),
        (pack_with("charging.current_a = 1\nbalancing.upper_limit_v = 4.22"), "at most 4.2, which a charge can reach"),
        (pack_with('balancing.strategy = "active"'), "give both or neither"),
        (pack_with("transfer = { selector = [[0], [0]], current_a = 1 }"), "give each cell its own pattern"),
        (pack_with("limits.cell_full_v = 4.3"), "cell_full_v = 4.3: use more than the empty voltage"),
        (pack_with("calibration = [{ cell = 5 }]"), "name cells 1 to 4"),
        (pack_with("limits.discharge_surge_a = 5"), "discharge_surge_a = 5: use more than discharge_max_a (5)"),
        (pack_with("limits.surge_s = 61"), "surge_s = 61: too high; use 60 or less"),
        (pack_with(f"limits.cold_charge = [{COLD_POINT}, {COLD_POINT}]"), "from the coldest to the warmest"),
        (pack_with("sensors.temperatures_may_fail = 4"), "one must work; use 3 or less"),
        (pack_with(f"sensors.probes = [{FUSE}, {FUSE}]"), "each at most once"),
        (pack_with(f"sensors.probes = [{FUSE}]\nsensors.temperatures_may_fail = 3"), "use 2 or less"),
        (pack_with("sensors.current_offset_max_a = 2.5"), "use less than the smaller current limit (2.5 A)"),
        (pack_with("relays.common_port = true"), "this needs separate relays and precharge_s"),
        (pack_with("sensors.ambient = 5"), "ambient = 5: give the number of one of the pack's 4 temperature"),
        (pack_with('[sharing]\nmode = "one-at-a-time"'), "a welded switch would join the packs unseen"),
        (pack_with('[can]\nchanel = "can1"'), 'can.chanel = "can1": unknown key; did you mean channel?'),
        (pack_with("limits.charge_max_a = 0.5").replace("2.5", "280"), "1.4 A counts as rest"),
        (pack_with("gpio.charge = 17"), "gpio.heartbeat: a hung computer holds its GPIO relays closed"),
        (pack_with("gpio = { fan = 3, alarm = 3 }"), "gpio.alarm = 3: line 3 is already fan"),
        (pack_with("gpio.interlock = 3"), "this input would be ignored; set interlock = true under sensors"),
        (pack_with('sim.cell_reads_v.1 = "x"'), 'sim.cell_reads_v.1 = "x": write a number'),
        (pack_with("[poll]\nperiod_ms = 5000"), "poll.period_ms = 5000: too high; use 2000 or less"),
        (pack_with('[can]\ninterface = "sockcan"'), 'can.interface = "sockcan": python-can has no such interface'),
        (pack_with('[can]\ndbc = "none.dbc"'), "none.dbc: the DBC cannot be read"),
        (
            pack_with(SECOND),
            "packs.b.nodes: node 1 is already in pack main; give each node its own ID",
        ),
        (pack_with(SECOND + "nodes = [{ id = 5, count = 4 }]"), "as in pack_node = 2"),
        (PACK_TOML.replace("nmc", "lion"), 'chemistry = "lion": unknown chemistry; use one of '),
        (PACK_TOML.replace("capacity_ah = 2.5", ""), "packs.main.capacity_ah: this key is required"),
        (PACK_TOML.replace("= 4", "= 251"), "cells = 251: a bus has at most 250 nodes"),
        (PACK_TOML.replace("= 4", "= 1025"), "cells = 1025: too high; use 1024 or less"),
        (PACK_TOML.replace("= 4", "= 250"), "these nodes need 116% of 500 kbit/s"),
        (PACK_TOML.replace("main", '"a\\nb"'), "printable characters"),
        (PACK_TOML.replace("packs", "pack"), "pack: unknown key; did you mean packs?"),
        (PACK_TOML.replace("2.5", "2,5"), "(at line 4, column 16); write a decimal point, not a comma"),
        (PACK_TOML.replace("2.5", "2.5Ah  # rated"), "write the number with no unit"),
        (PACK_TOML.replace("2.5", ""), "give this key a value"),
        (PACK_TOML.replace('"nmc"', "nmc"), "write text in quotes"),
        (PACK_TOML.replace('"nmc"', "“nmc”"), "use straight quotes"),
        (PACK_TOML.replace("cells =", "cells:"), "write each setting as key = value"),
        (pack_with("sensors.isolation = True"), "write true or false, in small letters"),
        (pack_with("cells = 5"), "this key is set twice"),
        (pack_with("[poll]\n[poll]"), "this table is there twice"),
        (PACK_TOML + "strings =", "not valid TOML: Invalid value (at end of document); give this key a value"),
        (PACK_TOML.replace("packs.main", "packs"), "with a name of your own, as in [packs.NAME]"),
        (pack_with("cell_max_v = 4.1"), "cell_max_v = 4.1: unknown key here; it is a key of [packs.NAME.limits]"),
        (pack_with("[limits]"), "limits: unknown key here; the table of that name is [packs.NAME.limits]"),
        (pack_with("[outputs.fan]"), "the table of that name is [packs.NAME.outputs.NAME]"),
        (pack_with("limits.max_cell_v = 4.1"), "did you mean cell_max_v?"),
        (pack_with("limits.cell_max = 4.1"), "did you mean cell_max_v?"),
        (pack_with("limits.min_cell_v = 3"), "did you mean cell_min_v?"),
        (pack_with('[packs.main.devices]\ndriver = "jk"'), "with double brackets, as in [[packs.main.devices]]"),
        (pack_with('devices = [{ driver = "jk", adress = 1 }]'), "adress = 1: unknown key; did you mean address?"),
        (pack_with('devices = [{ driver = "leaf", sim.famly = "ze0" }]'), "unknown key; did you mean family?"),
        (pack_with('devices = [{ driver = "jk", max_age_s.cell = 3 }]'), "max_age_s.cell = 3: unknown choice"),
        (pack_with('devices = [{ driver = "leaf" }]'), "measure 96 cells; set cells = 96 if that is right"),
        (pack_with('calibration = [{ cell = 1, serial = "ab" }]'), "write eight hexadecimal digits in capitals"),
        (pack_with("soc_limits.max_pct = 0.8"), "max_pct = 0.8: use 5 or more; it is in per cent"),
        (pack_with("sim.sensor_errors.cell2.gain = 2"), "sensor_errors.cell2: unknown sensor"),
        (pack_with('sim.device_faults.jkbms = "silent"'), "or a driver: bmw-phev"),
        (pack_with("sim.cell_reads_v.a = 3"), "cell_reads_v.a = 3: write the number of a cell"),
        (pack_with(f"charging.current_a = 1\n{INVERTER}"), "packs.main.charging: the inverter charges this pack"),
        (pack_with(f'sensors.current = "none"\n{INVERTER}'), '"none": an inverter needs a current sensor'),
        (pack_with(INVERTER).replace("nmc", "nimh"), '"nimh": an inverter ends a charge by voltage'),
        ("a = " + "[" * 5000, "nested more than 10 deep"),
        ("", "packs: this key is required"),
        ("#" * 1_000_001, "larger than 1,000,000 bytes"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_bad_config_names_the_file_the_key_the_value_and_the_remedy(text, message, bmsd, write):
    path = write("bad.toml", text)
    status, out, err = bmsd("check", "--config", path)
    assert (status, out) == (1, "")
    assert err.startswith(f"bmsd: {path}: ")
    assert message in err


def test_a_missing_config_is_named(bmsd, tmp_path):
    assert "nothing.toml: cannot be read: No such file" in bmsd("check", "--config", tmp_path / "nothing.toml")[2]


def test_the_period_that_check_names_is_one_that_it_accepts(bmsd, write):
    text = PACK_TOML.replace("= 4", "= 250")
    assert "set poll.period_ms = 180" in bmsd("check", "--config", write("a.toml", text))[2]
    assert bmsd("check", "--config", write("a.toml", text + "[poll]\nperiod_ms = 180"))[0] == 0


def test_the_smallest_config_gets_everything_else_from_its_chemistry():
    limits = config_of(chemistry="lfp", capacity_ah=100).packs["main"].limits
    assert (limits.cell_min_v, limits.cell_max_v, limits.charge_max_a, limits.discharge_max_a) == (2.5, 3.65, 100, 200)


def test_warnings_and_releases_follow_an_overridden_limit(bmsd, write):
    out = bmsd(
        "check", "--config", write("a.toml", pack_with("limits = { cell_max_v = 4.1, max_temperature_c = 40 }"))
    )[1]
    rows = {line.split()[0]: " ".join(line.split()[1:]) for line in out.splitlines() if line}
    assert rows["cell_over_voltage"] == "charge 4.08 V 4.1 V 4 V 0.3 s"
    assert rows["charge_over_temperature"] == "charge 38 °C 40 °C 37 °C 1.1 s"
    assert rows["fan"] == "above 35 °C, if one is wired"


def test_release_levels_never_cross_in_a_narrow_window():
    margins = config_of(limits={"cell_min_v": 3.6, "cell_max_v": 3.7}).packs["main"].margins
    assert 3.6 < 3.6 + margins.low_release_v < 3.7 - margins.high_release_v < 3.7


def test_further_can_keys_go_to_python_can():
    arguments = config_of(can={"interface": "slcan", "channel": "/dev/ttyACM0", "tty_baudrate": 9600}).can.bus_arguments
    assert arguments == {
        "interface": "slcan",
        "channel": "/dev/ttyACM0",
        "bitrate": 500_000,
        "tty_baudrate": 9600,
        "ignore_config": True,
    }


def test_a_pi_with_gpio_relays_needs_no_pack_node():
    gpio = {"charge": 17, "discharge": 27, "heartbeat": 22}
    assert not config_of(gpio=gpio, sensors={"current": "cell-node"}).packs["main"].has_pack_node
    assert config_of(gpio=gpio).packs["main"].has_pack_node


@pytest.mark.parametrize("path", sorted((SHIPPED / "config").glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_config_is_valid(path, bmsd):
    assert bmsd("check", "--config", path)[0] == 0


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
@pytest.mark.parametrize("shape", [["--cells", 4], ["--cells", 1000], ["--cells", 30, "--cells-per-node", 12]])
def test_init_writes_a_valid_config_whose_comments_are_the_defaults(chemistry, shape, bmsd, tmp_path, write):
    path = tmp_path / "etc" / "bmsd.toml"
    assert bmsd("init", "--chemistry", chemistry, "--capacity-ah", 100, *shape, "--output", path)[0] == 0
    defaults = "\n\n".join(part for part in path.read_text().split("\n\n") if not part.startswith("# An example"))
    lines = [line.removeprefix("# ") if " = " in line else line for line in defaults.splitlines()]
    status, commented, _ = bmsd("check", "--config", path)
    uncommented = bmsd("check", "--config", write("all.toml", "\n".join(lines)))[1]
    assert (status, commented.splitlines()[:-1]) == (0, uncommented.splitlines()[:-1])


def test_check_prints_a_new_row_of_the_fault_table_that_only_warns(bmsd, write, monkeypatch):
    sagging = Rule("cell_sagging", NEITHER, 1.0, "", Threshold("cell_v", 3.5, None, 3.55))
    monkeypatch.setattr("bmsd.daemon.status.fault_table", lambda pack, poll: [sagging])
    out = bmsd("check", "--config", write("a.toml", PACK_TOML))[1]
    assert "cell_sagging nothing 3.5 V 3.55 V" in " ".join(out.split())


def test_init_never_overwrites(bmsd, write):
    path = write("mine.toml", "mine")
    status, _, err = bmsd("init", "--chemistry", "lfp", "--cells", 4, "--capacity-ah", 1, "--output", path)
    assert (status, path.read_text()) == (1, "mine")
    assert "File exists" in err


def test_an_lfp_charge_that_ends_on_the_plateau_is_pointed_out(bmsd, write):
    text = pack_with("limits.cell_max_v = 3.5").replace("nmc", "lfp")
    assert "set cell_full_v above 3.44 V" in bmsd("check", "--config", write("a.toml", text))[1]
    assert config_of(chemistry="lfp", limits={"cell_max_v": 3.55}).packs["main"].rest_v == 3.4


def test_init_writes_the_allowances_that_an_older_config_does_not_get(bmsd, tmp_path, write):
    path = tmp_path / "new.toml"
    bmsd("init", "--chemistry", "nmc", "--cells", 4, "--capacity-ah", 2.5, "--output", path)
    new, old = bmsd("check", "--config", path)[1], bmsd("check", "--config", write("old.toml", PACK_TOML))[1]
    for allowance in ("a discharge surge of 7.5 A may last 3 s", "1 of 4 temperatures may fail"):
        assert (allowance in new, allowance in old) == (True, False)


@pytest.mark.parametrize(
    ("chemistry", "written", "own"),
    [
        ("lfp", {"charge_max_a": 140, "discharge_max_a": 280, "discharge_surge_a": 420}, "charge_max_a = 280"),
        ("lto", {"cell_full_v": 2.7, "cell_max_v": 2.75}, "cell_max_v = 2.85"),
    ],
)
def test_init_writes_gentler_limits_and_check_points_out_a_config_without(chemistry, written, own, bmsd, write):
    def is_noted(text):
        return "set your datasheet's limits" in bmsd("check", "--config", write("a.toml", text))[1]

    new = bmsd("init", "--chemistry", chemistry, "--cells", 16, "--capacity-ah", 280)[1]
    assert load_config(write("new.toml", new)).packs["main"].limits.model_dump(include=set(written)) == written
    old = f'[packs.main]\nchemistry = "{chemistry}"\ncells = 16\ncapacity_ah = 280\n'
    assert [is_noted(text) for text in (new, old, f"{old}limits.{own}")] == [False, True, False]


@pytest.mark.parametrize(
    ("empty_v", "status", "said"),
    [(3.1, 0, "it is sent 48 V, not 49.6 V"), (3.0, 0, ""), (2.55, 1, "SMA takes 41 to 63 V, not 40.8 to")],
)
def test_check_tells_of_a_discharge_voltage_that_sma_does_not_take(empty_v, status, said, bmsd, write):
    pack = f'[packs.main]\nchemistry = "lfp"\ncells = 16\ncapacity_ah = 100\nlimits.cell_empty_v = {empty_v}\n'
    code, out, err = bmsd("check", "--config", write("a.toml", f'{pack}[inverter]\ndialect = "sma"\nchannel = "can1"'))
    assert (code, said in out + err, "SMA" in out + err) == (status, True, bool(said))
