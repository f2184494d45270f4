"""The commands as real processes."""

import json
import os
import pty
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from bmsd.cli import COMMANDS
from bmsd.cli.demo import SCENARIOS
from tests.support import PACK_TOML, bmsd_process, wait_for


@pytest.mark.parametrize("command", COMMANDS)
def test_every_commands_help_has_an_example(command, bmsd):
    status, out, _ = bmsd(command, "--help")
    assert (status, f"bmsd {command}" in out.split("example:")[1]) == (0, True)


def test_status_imports_none_of_the_heavy_libraries(tmp_path):
    code = "import sys; from bmsd.cli import main; print(main(sys.argv[1:]), *sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, "status", "--socket", tmp_path / "s"], capture_output=True, text=True
    )
    exit_status, *modules = done.stdout.split()
    assert (exit_status, "no daemon answers" in done.stderr) == ("3", True)
    assert not {"can", "cantools", "pydantic", "structlog", "uvloop", "asyncio"} & set(modules)


@pytest.mark.parametrize(
    ("sim", "exit_status", "lines"),
    [
        ("", 0, ["main: OK", "charge relay     closed", "cell 4   3.690 V  |█████████████▎          |"]),
        ("silent_nodes = [2]", 1, ["main: WARNING  Waiting for node 2", "cell 2       ? V  |no reading"]),
        (
            "cell_reads_v.3 = 4.3",
            2,
            ["main: FAULT", "open: cell over-voltage (cell 3)", "reached 4.300 V, above 4.250 V"],
        ),
    ],
)
def test_status_says_whether_the_pack_is_all_right_and_why_not(sim, exit_status, lines, bmsd, write, short_dir):
    config = write("a.toml", f"{PACK_TOML}[packs.main.sim]\nnoise_mv = 0\n{sim}")
    socket = ["--socket", short_dir / "s"]
    with bmsd_process("demo", config, *socket) as demo:
        wait_for(lambda: bmsd("status", *socket)[0] == exit_status)
        out = bmsd("status", *socket)[1]
        assert [line for line in lines if line not in out] == []
        assert json.loads(bmsd("status", "--json", *socket)[1])["packs"]["main"]["cells"][0]["voltage_v"] == 3.69
        assert bmsd("reset", *socket)[:2] == (0, "nothing is latched\n")
        wait_for(lambda: "started on simulated bus" in bmsd("events", *socket)[1])
        with bmsd_process("status", "--watch", "--json", *socket) as watch:
            first, second = (json.loads(watch.stdout.readline())["cycle"]["number"] for _ in range(2))
            assert second > first
        demo.send_signal(signal.SIGINT)
        assert (demo.wait(), "Traceback" in demo.stderr.read()) == (0, False)


def test_the_demo_charges_balances_trips_and_recovers(write):
    # The shipped story, flat out and polled more slowly.
    text = SCENARIOS["four-cell"].read_text().replace("demo_speed = 100", "demo_speed = 10000")
    with bmsd_process("demo", write("a.toml", text + "[poll]\nperiod_ms = 500")) as demo:
        out, err = demo.communicate()
    log = [json.loads(line) for line in err.splitlines()]
    trips = [entry["name"] for entry in log if entry["event"] == "trip"]
    assert (demo.returncode, trips[0], trips[-1]) == (0, "cell_over_voltage", "node_lost")
    balanced, last = out.split("Balanced and full")[1], out.split("That is the whole job")[-1]
    assert int(balanced.split("spread ")[1].split()[0]) <= 50
    assert ("bleeding" in out, "main: OK" in last) == (True, True)


def test_the_demo_draws_on_a_terminal_and_keeps_to_its_duration():
    ours, theirs = pty.openpty()
    with bmsd_process("demo", "--duration", 0.3, stdout=theirs, stderr=theirs) as demo:
        screen = b""
        while b"relay closed" not in screen or b"bmsd status --socket" not in screen:
            screen += os.read(ours, 9999)
        os.set_blocking(ours, False)
        assert wait_for(lambda: _drained(ours) and demo.poll() is not None)
    assert (demo.returncode, b'"event"' in screen) == (0, False)


def _drained(descriptor):
    try:
        return not os.read(descriptor, 99_999)
    except BlockingIOError:
        return True


def test_an_unknown_scenario_lists_the_known_ones(bmsd):
    assert "four-cell" in bmsd("demo", "nothing")[2]


def test_run_without_its_interface_says_how_to_bring_it_up_waits_and_records_how_it_ended(bmsd, write, short_dir):
    config = write("a.toml", PACK_TOML + '[can]\nchannel = "absent0"')
    paths = ["--socket", short_dir / "s", "--state-dir", short_dir]
    for number, exit_status in ((signal.SIGKILL, -9), (signal.SIGTERM, 0)):
        with bmsd_process("run", "--config", config, *paths) as daemon:
            wait_for(lambda: bmsd("status", *paths[:2])[0] == 1)
            assert "sudo ip link set absent0 up type can bitrate 500000" in bmsd("status", *paths[:2])[1]
            wait_for(lambda: "absent0 up" in bmsd("events", "--last", 1, *paths)[1])
            daemon.send_signal(number)
            assert daemon.wait() == exit_status
            assert "ip link set absent0 up" in daemon.stderr.read()
    names = [event["name"] for event in json.loads(bmsd("events", "--json", *paths)[1])["events"]]
    assert names == ["daemon", "bus", "unclean_stop", "daemon", "bus", "daemon"]


def test_the_simulator_takes_conditions_on_its_input(write):
    config = write("a.toml", PACK_TOML + '[can]\ninterface = "virtual"')
    with bmsd_process("sim", "--config", config, stdin=subprocess.PIPE) as sim:
        print("load_a = 3\nlode_a = 3", file=sim.stdin, flush=True)
        texts = [json.loads(sim.stderr.readline())["text"] for _ in range(3)]
        sim.terminate()
        assert (sim.wait(), texts[1:]) == (0, ["load_a = 3", "input: lode_a = 3: unknown key; did you mean load_a?"])


def test_orders_and_calibration_through_a_running_daemon(bmsd, write, short_dir):
    text = PACK_TOML + "calibration = [{ cell = 2, gain = 1.01 }]\nsim = { noise_mv = 0, gain_error_pct = [0, 2] }"
    config, socket = write("a.toml", text), ["--socket", short_dir / "s"]
    with bmsd_process("demo", config, *socket):
        wait_for(lambda: bmsd("status", *socket)[0] == 0)
        out = bmsd("calibrate", "--config", config, "--cell", 2, "--meter-v", 3.69, *socket)[1]
        assert tomllib.loads(out)["calibration"][0]["gain"] == pytest.approx(1 / 1.02, abs=1e-4)
        assert tomllib.loads(out)["calibration"][0]["serial"] == "000003EA"
        assert "the cell must be from 1 to 4" in bmsd("manual", "bleed", 5, *socket)[2]
        assert (
            bmsd("manual", "bleed", 3, "--for", 9000, *socket)[1] == "main: operator: bleed cell 3, for up to 9000 s\n"
        )
        wait_for(lambda: "bleeding at" in bmsd("status", *socket)[1])
        assert "ended by an operator: bleed cell 3" in bmsd("manual", "auto", *socket)[1]


@pytest.mark.parametrize(
    ("meter_v", "shown_v", "expected"),
    [
        ([3.0, 4.0], [3.02, 4.04], "{ cell = 1, gain = 0.98039, offset_mv = 39.2 }"),
        ([3.6], [4.5], "too far off to calibrate"),
        ([3.6, 3.61], [3.6, 3.61], "under 5% apart"),
        ([3.6, 4.0], [3.6], "one --shown-v for each"),
    ],
)
def test_calibration_from_written_down_readings(meter_v, shown_v, expected, bmsd, write):
    arguments = ["--cell", 1, "--meter-v", *meter_v, "--shown-v", *shown_v]
    assert expected in "".join(bmsd("calibrate", "--config", write("a.toml", PACK_TOML), *arguments)[1:])


def test_a_wrong_command_line_never_looks_like_a_battery_fault(bmsd):
    assert (bmsd("status", "--bogus")[0], bmsd("reset", "--bogus")[0]) == (3, 1)


def test_a_full_disk_under_the_output_is_a_message(write):
    with (
        Path("/dev/full").open("w") as full,
        bmsd_process("check", "--config", write("a.toml", PACK_TOML), stdout=full) as check,
    ):
        assert (check.communicate()[1], check.returncode) == (
            "bmsd: the output is incomplete: No space left on device\n",
            1,
        )
