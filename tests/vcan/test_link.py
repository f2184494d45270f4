"""One `bmsd run`, never restarted, on an interface that fails in each way that the kernel can arrange."""

import contextlib

import pytest

from tests.vcan.rig import BOTH, LEASE_S, Rig, only_in_the_vm, run

pytestmark = only_in_the_vm
LINK = "vcan1"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Rig.in_folder(tmp_path_factory.mktemp("link"), LINK) as rig:
        yield rig


@pytest.fixture
def rig(running):
    run("sh", "-c", f"ip link add {LINK} type vcan; ip link set {LINK} up")
    running.calm()
    return running


@contextlib.contextmanager
def netem(*settings):
    run("tc", "qdisc", "add", "dev", LINK, "root", "netem", *settings)
    try:
        yield
    finally:
        run("tc", "qdisc", "del", "dev", LINK, "root")


def warns_that(rig, text):
    return rig.status(lambda status: any(text in warning["text"] for warning in status["warnings"]))


def test_an_interface_absent_at_boot_is_explained_and_heals(running):
    """First, since the others create the interface."""
    advice = running.daemon.says(f"{LINK} does not exist")["text"]
    pack = running.status()["packs"]["main"]
    faults = {fault["name"] for fault in pack["faults"]} - {"late_cycle"}  # A busy host may stall the VM.
    assert (pack["charge_allowed"], pack["discharge_allowed"], faults) == (False, False, set())

    run("sh", "-c", advice.partition("Bring it up with: ")[2].replace("sudo ", ""))
    running.relays_become(BOTH)
    running.daemon.says(f"cleared (was: {LINK} does not exist")


@pytest.mark.parametrize(
    ("cause", "warning", "cure"),
    [
        (f"ip link set {LINK} down", "is down", f"ip link set {LINK} up"),
        (f"ip link del {LINK}", "does not exist", f"ip link add {LINK} up type vcan"),
    ],
    ids=["link down and up", "device removed and back"],
)
def test_a_broken_link_opens_the_relays_and_heals(rig, cause, warning, cure):
    said = rig.sim.mark()
    run(*cause.split())
    warns_that(rig, f"{LINK} {warning}")
    rig.fault("node_lost")
    rig.sim.says("pack node 1: the lease ran out", said)

    since = rig.bus.mark()
    run(*cure.split())
    assert rig.bus.sees("RelayCommand", since=since).closed == set()
    assert rig.bus.sees("PackReply", since=since).closed == set()
    rig.relays_become(BOTH)


def test_netem_loss_is_retried_and_protection_goes_on(rig):
    retries = rig.status()["bus"]["retries"]
    with netem("loss", "20%"):
        rig.status(lambda status: status["bus"]["retries"] >= retries + 20)
        rig.change("cell_reads_v.2 = 4.3")
        assert rig.fault("cell_over_voltage")["subject"] == "cell 2"
        rig.bus.sees("PackReply", lambda reply: "Charge" not in reply.closed)
    rig.change("cell_reads_v = {}")
    rig.relays_become(BOTH)


def test_enobufs_is_survived_and_no_stale_command_closes_a_relay(rig):
    unsent, said = rig.status()["bus"]["unsent_frames"], rig.sim.mark()
    # Like a controller whose cable is out: the queue fills, and what is in it arrives after the lease has ended.
    with netem("delay", f"{3 * LEASE_S}s", "limit", "16"):
        rig.sim.says("pack node 1: the lease ran out", said)
        since = rig.bus.mark()
        assert warns_that(rig, "is not getting frames out")["bus"]["unsent_frames"] > unsent
        rig.bus.sees("RelayCommand", lambda command: command.closed == BOTH, since=since)
        rig.cycles(4)
        outputs = [entry["text"] for entry in rig.sim.heard[said:] if entry["event"] == "outputs"]
        assert outputs[0] == "all off"
        assert not any("charge" in text for text in outputs)
        since = rig.bus.mark()
    # The daemon has kept no backlog of its own.
    assert rig.bus.sees("RelayCommand", since=since).closed == set()
    rig.relays_become(BOTH)
