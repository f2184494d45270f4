"""Four 12-cell Outlander modules in parallel, as one 48 V pack."""

import asyncio

import pytest
from pydantic import ValidationError

from tests.support import closed_loop, config_of

MODULES = {"driver": "outlander", "boards": [1, 2, 3, 4, 5, 6, 7, 8], "cells": [8, 4] * 4}
PACK = {
    "cells": 12,
    "strings": 4,
    "capacity_ah": 160,
    "devices": [MODULES, {"driver": "ivt-s"}],
    "sensors": {"pack_voltage": True},
    "relays": {"wiring": "main"},
    "gpio": {"main": 1, "heartbeat": 2},
    "poll": {"period_ms": 500},
}


def test_the_error_for_too_many_cells_leads_to_strings_and_not_to_a_higher_voltage():
    with pytest.raises(ValidationError, match="if they are 4 strings of 12 in parallel, set strings = 4"):
        config_of(**PACK | {"strings": 1})
    with pytest.raises(ValidationError, match="3 strings of 12 need 36"):
        config_of(**PACK | {"strings": 3, "devices": [MODULES | {"cells": [8, 4] * 3 + [4, 3]}]})


def test_a_board_cannot_be_in_two_strings():
    with pytest.raises(ValidationError, match="both cell 12 and cell 13"):
        config_of(**PACK | {"devices": [{"driver": "outlander"}, {"driver": "ivt-s"}]})


async def test_unlike_strings_share_the_load_and_the_estimate_counts_it_once():
    sim = {"soc_pct": [60], "resistance_scale": [1] * 36 + [2] * 12}
    async with closed_loop(**PACK, sim=sim) as rig:
        await rig.closed()
        before = rig.decision.estimate
        assert before.remaining_wh == pytest.approx(0.6 * 160 * 12 * 3.55, rel=0.1)
        rig.set(load_a=140)
        await asyncio.sleep(1)
        assert [cell.current_a for cell in rig.plant.cells[::12]] == pytest.approx([-40, -40, -40, -20], abs=1)
        await asyncio.sleep(59)
        assert rig.trips == []
        assert rig.decision.string_v == pytest.approx(rig.plant.voltage_v, abs=0.1)
        assert before.soc_pct - rig.decision.estimate.soc_pct == pytest.approx(100 * 140 / 60 / 160, abs=0.5)


async def test_a_string_with_a_blown_fuse_is_named():
    async with closed_loop(**PACK, sim={"soc_pct": [60]}) as rig:
        await rig.closed()
        rig.set(open_strings=[3], load_a=140)
        await rig.until(lambda: rig.faults)
        assert [(fault.cause.name, fault.cause.subject) for fault in rig.decision.faults] == [
            ("string_mismatch", "string 3")
        ]
