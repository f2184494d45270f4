"""Energy, outputs and control, as Home Assistant and Prometheus see them."""

import json

import pytest

from bmsd.client import ask
from bmsd.errors import UserError
from bmsd.serve import mqtt_control
from bmsd.serve.mqtt_control import value_of
from bmsd.serve.mqtt_discovery import discovery, layout
from bmsd.serve.mqtt_state import states
from tests.serve.test_metrics import samples
from tests.serve.test_mqtt import CONFIG, STATE, broker, healthy, logged, status, unstarted  # noqa: F401 (fixtures)
from tests.support import PACK, wait_for

# ruff: noqa: F811 (a test names its fixtures)
SET = "bmsd/shed/packs/main/set/"


def energy_totals(config):
    """What components/energy/validate.py accepts, with no last_reset."""
    wanted = {"device_class": "energy", "state_class": "total", "unit_of_measurement": "Wh"}
    return [entity["value_template"] for entity in config["cmps"].values() if entity.items() >= wanted.items()]


def test_through_mosquitto_energy_is_discovered_and_an_order_narrows_a_limit_and_expires(site, broker):
    witness = broker.witness()
    site.start_daemon({"main": PACK}, remote_control={"lasts_s": 3})
    site.serve("--mqtt", broker.url, "--mqtt-id", "shed", "--mqtt-interval", 0.5)
    config = witness.document(CONFIG)
    assert energy_totals(config) == ["{{ value_json.charged_wh }}", "{{ value_json.discharged_wh }}"]
    number = config["cmps"]["set_discharge_current"]

    def shows(condition):
        def latest():
            state = json.loads(witness.payloads(STATE)[-1])
            return condition(state["discharge_limit_a"], state["controls"]["discharge-current"])

        wait_for(lambda: witness.payloads(STATE) and latest())

    shows(lambda limit_a, shown_a: limit_a > 0.25 and shown_a == number["max"])
    witness.client.publish(number["command_topic"], "0.25")
    shows(lambda limit_a, shown_a: limit_a == shown_a == 0.25)
    shows(lambda limit_a, shown_a: limit_a > 0.25 and shown_a == number["max"])


def test_nothing_from_the_network_resets_a_latch_or_ends_a_lock_out(site, broker, log_lines, monkeypatch):
    monkeypatch.setattr(mqtt_control, "PAUSE_S", 0)
    site.start_daemon({"main": PACK | {"sensors": {"isolation": True}}}, remote_control={})
    site.serve()
    site.until_healthy()

    def pack():
        return ask(site.folder / "sock", "status")["packs"]["main"]

    site.set(isolation_kohm=0.1)
    wait_for(lambda: pack()["faults"])
    site.set(isolation_kohm=10_000)
    wait_for(lambda: pack()["isolation_ohm"] > 1e6)
    ask(site.folder / "sock", "manual", order="lock-out")
    witness = broker.witness()
    broker.publisher(ask(site.folder / "sock", "status"), "--socket", site.folder / "sock")
    witness.sees("online")
    for order in ("reset", "unlock", "auto"):
        witness.client.publish(SET + order, "ON")
        assert site.get(f"/api/{order}", method="POST").status == 405
        with pytest.raises(UserError, match="the remote orders are"):
            ask(site.folder / "sock", "remote", pack="main", order=order, value=True)
    for order, payload in [("ceiling", "unlock"), ("charge-current", "9999"), ("charge-to-full", "ON")]:
        witness.client.publish(SET + order, payload)
    logged(log_lines, "refused charge-current: the current must be from 0")
    wait_for(lambda: pack()["remote_orders"])
    assert {fault["name"] for fault in pack()["faults"] if fault["latched"]} == {"low_isolation", "locked_out"}


@pytest.fixture
def orders(monkeypatch):
    given = []
    monkeypatch.setattr(mqtt_control, "ask", lambda _path, _command, **request: given.append(request["value"]))
    return given


def test_a_retained_order_is_refused_and_a_flood_ends_on_its_latest(broker, status, orders, log_lines, monkeypatch):
    monkeypatch.setattr(mqtt_control, "PAUSE_S", 0.5)
    witness = broker.witness()
    witness.client.publish(SET + "ceiling", "10", retain=True)
    witness.document(SET + "ceiling")
    broker.publisher(status | {"remote_control": {"lasts_s": 60}})
    logged(log_lines, "it was retained")
    assert orders == []
    for payload in [*range(300), "junk"]:
        witness.client.publish(SET + "charge-current", payload)
    wait_for(lambda: orders[-1:] == [299])
    assert len(orders) < 30


def test_control_is_off_until_the_daemon_allows_it(broker, status, orders):
    witness, publisher = broker.witness(), broker.publisher(status)
    witness.sees("online")
    assert "command_topic" not in witness.payloads(CONFIG)[0]
    witness.client.publish(SET + "ceiling", "50")
    witness.document(SET + "ceiling")
    publisher.update(status | {"remote_control": {"lasts_s": 60}})
    assert witness.document(CONFIG, 2)["cmps"]["set_charge_to_full"]["p"] == "switch"
    witness.client.publish(SET + "charge-to-full", "ON")
    assert wait_for(lambda: orders) == [True]


@pytest.mark.parametrize("payload", [b"", b"-1", b"nan", b"1e3", b"1_0", b"5\n", b"ON", b"\xff", b"1." + 40 * b"0"])
def test_only_a_plain_number_is_a_number(payload):
    with pytest.raises(UserError, match="a plain number"):
        value_of(payload, is_switch=False)


def test_the_bank_is_one_more_device(status):
    status["bank"] = {"power_w": 500, "remaining_wh": 1, "charged_wh": 2, "discharged_wh": 1, "soc_pct": 50}
    config = discovery("ha", "shed", 5, status)["ha/device/bmsd_shed_bank/config"]
    assert len(energy_totals(config)) == 2
    assert states("shed", status)[config["state_topic"]]["discharge_power_w"] == -500
    assert samples(status)["bmsd_bank_charged_joules_total",] == 7200


def test_an_outputs_name_stays_text(status):
    before, name = layout(status), "a']}}{{7"
    status["packs"]["main"] |= {"outputs": {name: {"on": True, "why": ""}}, "vehicle": {"mode": "drive"}}
    assert layout(status) != before
    entities, key = discovery("homeassistant", "shed", 5, status)[CONFIG]["cmps"], "a-27-5d-7d-7d-7b-7b7"
    assert entities[f"output_{key}"]["value_template"] == f"{{{{ 'ON' if value_json.outputs_on['{key}'] else 'OFF' }}}}"
    assert entities.keys() >= {"vehicle_mode", "locked_out", "ceiling"}
    assert states("shed", status)[STATE]["outputs_on"] == {key: True}
    assert samples(status)["bmsd_output_on", name, "main"] == 1


def test_a_battery_with_no_single_cells_gives_its_own_extremes(status):
    pack = status["packs"]["main"]
    own = {"lowest_cell_v": 3.2, "highest_cell_v": 3.4, "lowest_temperature_c": 5, "highest_temperature_c": 9}
    pack |= own | {"cells": [cell | {"voltage_v": None} for cell in pack["cells"]], "temperatures_c": []}
    assert states("shed", status)[STATE].items() >= own.items()


def test_an_older_daemon_gets_no_entity_that_it_cannot_fill(status):
    del status["bank"], status["remote_control"]
    for key in ("charged_wh", "discharged_wh", "outputs", "locked_out", "soc_limits", "remote_orders", "vehicle"):
        del status["packs"]["main"][key]
    entities = discovery("homeassistant", "shed", 5, status)[CONFIG]["cmps"]
    assert entities.keys() & {"soc", "charged_energy", "locked_out", "ceiling"} == {"soc"}
    assert samples(status)["bmsd_up",] == 1
