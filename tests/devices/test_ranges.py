"""`check` and `run` refuse a config whose values cannot fit their frames."""

import pytest


def pack(cells=16, capacity_ah=100, chemistry="lfp", name="main", node=1, more=""):
    return (
        f'[packs.{name}]\nchemistry = "{chemistry}"\ncells = {cells}\ncapacity_ah = {capacity_ah}\n'
        f"nodes = [{{ id = {node}, count = {cells // 8}, cells = 8 }}]\npack_node = {node}\n{more}\n"
    )


def inverter(dialect):
    return f'[inverter]\ndialect = "{dialect}"\nchannel = "can1"\n'


PARALLEL = '[sharing]\nmode = "parallel"\n'
ELCON = 'devices = [{ driver = "elcon" }]\ncharging.current_a = 10\n'
SMALL_CURRENTS = "limits = { charge_max_a = 1000, discharge_max_a = 1000 }"
# The ends are those of the makers' documents: 16 bits, signed or not, times the step.
REFUSED = {
    "403.2 V, because its Voltage signal ends at 327.67 V": (
        pack(96, chemistry="nmc", more="limits.cell_max_v = 4.2") + inverter("pylontech")
    ),
    "victron dialect cannot be sent the battery's highest voltage": pack(96) + inverter("victron"),
    "4000 A, because its DischargeCurrentLimit signal ends at 3276.7 A": (
        pack(capacity_ah=1000) + pack(capacity_ah=1000, name="b", node=3) + PARALLEL + inverter("sma")
    ),
    "3300 A, because its ChargeCurrentLimit": pack(capacity_ah=3300) + inverter("pylontech"),
    "70000 Ah, because its Capacity signal ends at 65535 Ah": (
        pack(capacity_ah=70_000, more=SMALL_CURRENTS) + inverter("victron")
    ),
    "an Elcon charger cannot be sent the highest charge current, 7000 A": (
        pack(capacity_ah=7000, more=ELCON + "limits.discharge_max_a = 7000")
    ),
    "an Elcon charger cannot be sent the pack's highest voltage": (
        pack(512, chemistry="lead-acid-12v", more=ELCON) + "[poll]\nperiod_ms = 2000\n"
    ),
    "a charger node cannot be sent the pack's highest voltage": (
        pack(800, chemistry="lead-acid-12v", more="charging.current_a = 1") + "[poll]\nperiod_ms = 2000\n"
    ),
}


@pytest.mark.parametrize("why", REFUSED)
def test_a_value_beyond_its_signal_is_refused_with_the_reason(why, bmsd, write, short_dir):
    path = write("a.toml", REFUSED[why])
    status, _, err = bmsd("check", "--config", path)
    assert (status, why in err) == (1, True), err
    status, _, err = bmsd("run", "--config", path, "--socket", short_dir / "sock", "--state-dir", short_dir)
    assert (status, why in err) == (1, True), err


def test_a_value_that_the_dialect_does_not_send_is_not_refused(bmsd, write):
    text = pack(capacity_ah=70_000, more=SMALL_CURRENTS) + inverter("pylontech")
    assert bmsd("check", "--config", write("a.toml", text))[0] == 0


@pytest.mark.parametrize(("cells", "is_warned"), [(16, False), (24, True)])
def test_a_battery_above_63_v_is_a_warning(cells, is_warned, bmsd, write):
    status, out, _ = bmsd("check", "--config", write("a.toml", pack(cells) + inverter("pylontech")))
    assert (status, "is for 48 V inverters" in out) == (0, is_warned)
