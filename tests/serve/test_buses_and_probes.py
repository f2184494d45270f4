"""Every bus is published, and a probe that is not on a cell never passes for a cell's temperature."""

import json
from dataclasses import replace

import pytest

from bmsd.daemon.status import status_of
from bmsd.serve.mqtt_discovery import discovery, layout
from bmsd.serve.mqtt_state import states
from tests.serve.test_metrics import samples
from tests.support import closed_loop

SENSORS = {"ambient": 1, "probes": [{"temperature": 3, "role": "fuse", "max_temperature_c": 90}]}
AIR_C, COOL_CELL_C, FUSE_C, WARM_CELL_C = READINGS_C = [5.0, 21.0, 80.0, 23.0]
STATE = "bmsd/shed/packs/main/state"


@pytest.fixture
async def status():
    async with closed_loop(sensors=SENSORS) as rig:
        await rig.closed()
        readings = rig.control_loop.latest.readings
        readings["main"] = replace(readings["main"], temperature_c=READINGS_C)
        return json.loads(json.dumps(status_of(rig.control_loop, {}, 1e9)))


def series(status, name):
    return {key[1:]: value for key, value in samples(status).items() if key[0] == name}


async def test_the_status_gives_each_sensor_its_role(status):
    assert status["packs"]["main"]["temperature_roles"] == ["ambient", "cell", "fuse", "cell"]


async def test_prometheus_has_a_probe_apart_and_the_cells_keep_their_labels(status):
    assert series(status, "bmsd_pack_temperature_celsius") == {("main", "1"): COOL_CELL_C, ("main", "3"): WARM_CELL_C}
    assert series(status, "bmsd_pack_probe_temperature_celsius") == {("main", "fuse", "3"): FUSE_C}
    assert series(status, "bmsd_pack_ambient_celsius") == {("main",): AIR_C}


@pytest.mark.parametrize("fuse_c", [FUSE_C, -10.0, None])
async def test_mqtt_has_a_probe_apart(status, fuse_c):
    status["packs"]["main"]["temperatures_c"][1] = fuse_c
    state = states("shed", status)[STATE]
    assert (state["lowest_temperature_c"], state["highest_temperature_c"]) == (COOL_CELL_C, WARM_CELL_C)
    assert state["temperatures_c"] == [COOL_CELL_C, None, WARM_CELL_C]
    assert state["probes"] == [{"sensor": 3, "role": "fuse", "temperature_c": fuse_c}]


async def test_home_assistant_gets_an_entity_for_a_probe_and_hears_of_a_new_role(status):
    entity = discovery("ha", "shed", 5, status)["ha/device/bmsd_shed_pack_main/config"]["cmps"]["probe_3"]
    assert entity["name"] == "Temperature 3 (fuse)"
    assert entity["value_template"] == "{{ value_json.probes[0].temperature_c }}"
    before = layout(status)
    status["packs"]["main"]["temperature_roles"][2] = "busbar"
    assert layout(status) != before


async def test_every_bus_is_published_and_the_released_names_stay_the_first(status):
    names = ["can0", "can1", "can1"]
    status["buses"] = [{"name": name, "error_frames": n, "unsent_frames": 10 * n} for n, name in enumerate(names, 1)]
    status["bus"] |= status["buses"][0]
    assert series(status, "bmsd_can_error_frames_total") == {("can0",): 1, ("can1",): 2, ("can1 #2",): 3}
    assert series(status, "bmsd_can_unsent_frames_total")["can1",] == 20
    assert series(status, "bmsd_bus_error_frames_total") == {(): 1}
    assert states("shed", status)["bmsd/shed/state"]["buses"] == status["buses"]


async def test_an_older_daemon_is_still_published(status):
    del status["buses"], status["packs"]["main"]["temperature_roles"]
    assert len(series(status, "bmsd_pack_temperature_celsius")) == 3
    assert len(series(status, "bmsd_can_error_frames_total")) == 1
    assert states("shed", status)[STATE]["probes"] == []
