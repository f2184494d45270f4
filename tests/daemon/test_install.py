"""What `bmsd install` would write and check. tests/vcan runs the command itself."""

from pathlib import Path

import pytest

from bmsd.config.load import parse
from bmsd.config.root import Can, Config
from bmsd.daemon import install
from bmsd.errors import UserError

PACK = """
[packs.main]
chemistry = "nmc"
cells = 16
capacity_ah = 26
gpio = { charge = 17, discharge = 27, heartbeat = 22 }
"""
BOARDS = '[[packs.main.devices]]\ndriver = "bmw-phev"\n'
SHUNT = '[[packs.main.devices]]\ndriver = "ivt-s"\nbus = "shunt"\n[buses.shunt]\nchannel = "can1"\nbitrate = 250000\n'
BOARDS_APART = f'{BOARDS}bus = "cells"\n[buses.cells]\nchannel = "can2"\n'
INVERTER = '[inverter]\ndialect = "pylontech"\nchannel = "{}"\n'


@pytest.fixture(autouse=True)
def add_link(tmp_path, monkeypatch):
    """Lays a link out as sysfs does."""
    monkeypatch.setattr(install, "LINKS", tmp_path / "net")

    def add(name, driver=None, link_type=280):
        link = tmp_path / "net" / name
        link.mkdir(parents=True)
        (link / "type").write_text(f"{link_type}\n")
        if driver:
            (link / "device").mkdir()
            (link / "device/driver").symlink_to(tmp_path / "drivers" / driver)

    return add


def applied(bus, driver):
    """systemd.network(5): the first file, in order of name, that matches the link."""
    texts = [text for _, text in sorted(install.network_files(bus).items())]
    return next(text for text in texts if "\nDriver=" not in text or f"\nDriver={driver}\n" in text)


@pytest.mark.parametrize(
    ("tables", "bitrates"),
    [
        ("", {"can0": 500_000}),
        (BOARDS + SHUNT, {"can0": 500_000, "can1": 250_000}),
        (BOARDS_APART + SHUNT, {"can1": 250_000, "can2": 500_000}),
        (BOARDS_APART + SHUNT + INVERTER.format("can0"), {"can0": 500_000, "can1": 250_000, "can2": 500_000}),
        (BOARDS_APART + SHUNT + INVERTER.format("can3"), {"can1": 250_000, "can2": 500_000, "can3": 500_000}),
    ],
    ids=["nodes", "two buses", "[can] unused", "an inverter alone on [can]", "an inverter elsewhere"],
)
def test_each_bus_in_use_gets_its_own_bit_rate(tables, bitrates):
    buses = install.buses_in_use(parse(Config, PACK + tables, "test"))
    assert sorted(bus.channel for bus in buses) == list(bitrates)
    for bus in buses:
        lines = applied(bus, "mcp251x").splitlines()
        assert {f"Name={bus.channel}", f"BitRate={bitrates[bus.channel]}", "RestartSec=100ms"} <= set(lines)


def test_a_renamed_adapter_is_brought_up_only_at_a_stated_bit_rate(add_link):
    add_link("charger", "mcp251x")
    assert "Name=charger\n" in applied(Can(channel="charger", bitrate=500_000), "mcp251x")
    assert install.network_files(Can(channel="charger")) == {}


@pytest.mark.parametrize("channel", ["vcan0", "eth0", "absent", "../net/can0", "can*"])
def test_what_is_no_can_adapter_is_left_alone(add_link, channel):
    add_link("vcan0")
    add_link("eth0", "bcmgenet", link_type=1)
    add_link("can0", "mcp251x")
    assert install.network_files(Can(channel=channel, bitrate=500_000)) == {}


def test_only_socketcan_is_brought_up():
    assert install.network_files(Can(interface="socketcand", channel="can0")) == {}


@pytest.mark.parametrize("at_install", [None, "gs_usb", "mcp251x"])
def test_only_a_candlelight_goes_without_a_restart_time_whatever_was_plugged_in_at_install(add_link, at_install):
    if at_install:
        add_link("can0", at_install)
    assert applied(Can(bitrate=250_000), "gs_usb").endswith("[CAN]\nBitRate=250000\n")
    assert applied(Can(bitrate=250_000), "mcp251x").endswith("RestartSec=100ms\n")


def test_a_serial_adapter_that_slcand_has_named_can0_gets_no_restart_time(add_link):
    add_link("can0")
    assert applied(Can(), None).endswith("[CAN]\nBitRate=500000\n")


@pytest.mark.parametrize(
    ("interface", "channel", "needs"),
    [
        ("slcan", "/dev/ttyACM0", "a serial port"),
        ("slcan", "socket://gateway:3333", "the network"),
        ("socketcand", "can0", "the network"),
        ("udp_multicast", "239.74.163.2", "the network"),
        ("gs_usb", 0, "raw USB"),
        ("pcan", "PCAN_USBBUS1", "its maker's device"),
    ],
)
def test_an_interface_that_the_sandbox_denies_is_warned_of(interface, channel, needs):
    assert needs in install.sandbox_warning(Can(interface=interface, channel=channel))
    assert install.sandbox_warning(Can()) is None


def test_cell_models_are_found_beside_the_config(write, tmp_path):
    packs = '[packs.a]\nmodel = "cell.toml"\ncells = 4\n[packs.b]\n[packs.c]\nmodel = "/home/pi/cell.toml"\n[poll]\n'
    assert install.model_files(write("bmsd.toml", packs)) == [tmp_path / "cell.toml", Path("/home/pi/cell.toml")]


def test_a_cell_model_that_the_service_could_not_reach_stops_the_install_before_it_writes(write, monkeypatch):
    path = write("bmsd.toml", '[packs.main]\nmodel = "/srv/hidden/cell.toml"\n')
    monkeypatch.setattr(install, "HIDDEN_FROM_THE_SERVICE", ["/srv/hidden"])
    monkeypatch.setattr(install, "check_plain", lambda path: None)
    monkeypatch.setattr(install, "_write", lambda name, text: pytest.fail(f"it wrote {name}"))
    monkeypatch.setattr(install.os, "geteuid", lambda: 0)
    monkeypatch.setattr(install, "SYSTEMD", path.parent)
    with pytest.raises(UserError, match=r"cell\.toml: the service's sandbox hides"):
        install.install_service(parse(Config, PACK, "test"), path, serve=False)


def test_a_shipped_dbc_is_found_by_name_unless_the_user_has_a_file_of_that_name(tmp_path):
    text = PACK + '[[packs.main.devices]]\ndriver = "dbc"\ndbc = "orion"\nsend.Soc = "soc_pct"\n'
    assert install.dbc_files(parse(Config, text, "test", tmp_path))[-1] == install.SHIPPED / "dbc/orion.dbc"
    (tmp_path / "orion").touch()
    assert install.dbc_files(parse(Config, text, "test", tmp_path))[-1] == tmp_path / "orion"


def test_a_devices_own_dbc_must_be_outside_the_hidden_folders():
    device = '[[packs.main.devices]]\ndriver = "dbc"\ndbc = "{}"\ncurrent = "Amps"\n'

    def own_dbc(name):
        return install.dbc_files(parse(Config, PACK + device.format(name), "test", Path("/etc/bmsd")))[-1]

    assert own_dbc("my shunt.dbc") == Path("/etc/bmsd/my shunt.dbc")
    install.check_reachable(own_dbc("my shunt.dbc"))
    for name in ("/home/pi/shunt.dbc", "../../home/pi/shunt.dbc"):
        with pytest.raises(UserError, match=r"shunt\.dbc: the service's sandbox hides"):
            install.check_reachable(own_dbc(name))
