"""The readings that the daemon has not written yet continue its history."""

import contextlib

import pytest

from bmsd.serve.recent import KEPT_S, Recent
from bmsd.store.database import FILE_NAME, open_for_writing
from bmsd.store.history import NewBatch
from bmsd.store.queries import chart

START_S = 1_700_000_000


@pytest.fixture
def database(tmp_path):
    with contextlib.closing(open_for_writing(tmp_path / FILE_NAME)) as database:
        yield database


def hear(recent, times_s, cells_v=(3.3,)):
    pack = {
        "cells": [{"cell": number, "voltage_v": value_v} for number, value_v in enumerate(cells_v, 1)],
        "temperature_roles": ["ambient", "fuse", "cell"],
        "ambient_c": 5.0,
        "temperatures_c": [80.0, 21.0],
        "highest_temperature_c": 21.0,
    }
    for time_s in times_s:
        recent.update({"unix_s": START_S + time_s, "packs": {"main": pack}})


def charted(database, recent, channel="cell1_v"):
    found = chart(database, "main", START_S, START_S + 1000, [channel], 1000, recent.unwritten("main", [channel]))
    return dict(zip((unix_s - START_S for unix_s in found["unix_s"]), found["channels"][channel]["mean"], strict=True))


def test_what_is_stored_comes_first_and_what_was_heard_follows_without_a_gap(database):
    NewBatch("main", 1, START_S, ["cell1_v"], [(time_s, [3.0]) for time_s in range(60)], 10**6)(database)
    hear(recent := Recent(), [tenths / 10 for tenths in range(300, 900, 5)])
    assert charted(database, recent) == {time_s: 3.0 if time_s < 60 else 3.3 for time_s in range(90)}


def test_each_sensor_has_the_channel_that_the_daemon_gives_it_and_a_missing_reading_stays_missing(database):
    hear(recent := Recent(), [0], [None])
    expected = {"temp1_c": 5.0, "temp2_c": 80.0, "temp3_c": 21.0, "temp_max_c": 21.0, "cell1_v": None, "cell2_v": None}
    assert {channel: charted(database, recent, channel)[0] for channel in expected} == expected


def test_it_forgets_what_is_old_what_another_layout_read_and_what_a_clock_set_back_has_undone(database):
    hear(recent := Recent(), range(500))
    recent.update(None)
    assert min(charted(database, recent)) == 499 - KEPT_S
    hear(recent, [100])
    assert list(charted(database, recent)) == [100]
    hear(recent, [101], [3.1, 3.2])
    assert charted(database, recent, "cell2_v") == {101: 3.2}
