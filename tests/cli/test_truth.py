"""No text of the status contradicts the measured current or the relays' feedback."""

import pytest

from bmsd.cli.view import status_text
from tests.truth import contradictions, documents, flow_of, texts_of


def pack_after(label):
    return dict(documents())[label]["packs"]["main"]


def test_no_text_of_the_document_or_of_the_command_contradicts_a_measurement():
    found = {}
    for label, status in documents():
        texts = [*texts_of(status), status_text(status), status_text(status, is_whole=True)]
        if false := {phrase for text in texts for phrase in contradictions(status["packs"]["main"], text)}:
            found[label] = false
    assert found == {}


def test_a_current_that_is_not_allowed_is_always_on_the_screen_and_never_ok():
    unwanted = [
        (status, pack, flow)
        for _, status in documents()
        if (flow := flow_of(pack := status["packs"]["main"])) and not pack[f"{flow}_allowed"]
    ]
    assert len(unwanted) >= 20
    for status, pack, flow in unwanted:
        assert (pack["directions"][flow]["state"], pack["activity"]["level"] != "ok") == ("still flowing", True)
        assert f"{abs(pack['current_a']):.1f} A, although that is not allowed" in status_text(status)


def test_every_line_fits_80_columns_but_a_command():
    lines = [line for _, status in documents() for line in status_text(status, is_whole=True).splitlines()]
    assert [line for line in lines if len(line) > 80 and not line.startswith("    run ")] == []


@pytest.mark.parametrize(
    ("label", "lie"),
    [
        ("no relays, charging, 9 s after a hold", "held open by an operator"),
        ("no relays, charging, 9 s after a high cell", "Charging is stopped"),
        ("no relays, discharging, 9 s after a lock-out", "At rest"),
        ("two relays, charging, 9 s after welds and a hold", "charge relay     open"),
        ("two relays with feedback, idle, 9 s after welds and heat", "Discharge relay\nOpen"),
        ("contactors with feedback, discharging, 0.5 s after a relay stuck open", "main relay closed"),
        ("an Elcon, idle, 9 s after a silent charger", "charger constant current"),
        ("an Elcon, idle, 9 s after heat", "charger constant current"),
    ],
)
def test_the_judge_catches_each_lie(label, lie):
    assert contradictions(pack_after(label), lie)


@pytest.mark.parametrize(
    ("label", "relay", "state", "level"),
    [
        ("two relays, charging, 9 s after welds and a hold", "charge", "welded", "fault"),
        ("two relays, charging, 9 s after welds and a hold", "discharge", "open", "warning"),
        ("two relays with feedback, idle, 9 s after welds and heat", "discharge", "welded", "fault"),
        ("contactors with feedback, discharging, 9 s after one weld and heat", "main", "welded", "fault"),
        ("contactors with feedback, discharging, 9 s after one weld and heat", "negative", "open", "ok"),
        ("contactors with feedback, discharging, 4 s after a relay stuck open", "main", "stuck open", "fault"),
        ("contactors, discharging, 9 s after welds and a lock-out", "precharge", "open", "ok"),
    ],
)
def test_each_relay_has_its_state_and_level(label, relay, state, level):
    found = pack_after(label)["relays"][relay]
    assert (found["state"], found["level"]) == (state, level)


def test_a_weld_is_not_hidden_behind_a_lock_out():
    pack = pack_after("contactors, discharging, 9 s after welds and a lock-out")
    [row] = [row for row in pack["installation"] if row["kind"] == "lock_out"]
    assert (pack["headline"], row["text"].endswith("is still live")) == ("Current while open, and 1 more", True)


def test_a_charger_is_in_a_stage_only_while_it_is_heard_and_told_to_run():
    states = {
        "an Elcon, idle, 0.5 s after heat": "constant current",
        "an Elcon, idle, 9 s after heat": "off",
        "an Elcon, idle, 9 s after a silent charger": "not heard",
    }
    assert {label: pack_after(label)["charger"]["state"] for label in states} == states
