"""Install bmsd as a systemd service, and start it. Run it again after an upgrade.

It creates the users, writes the unit, and has systemd-networkd bring up each CAN
bus that the config uses. The service runs this installation, on the config where it is."""

import argparse

from bmsd.cli.checked_plan import checked_plan
from bmsd.cli.options import add_config
from bmsd.daemon.install import SERVE_OPTIONS, install_service
from bmsd.paths import DEFAULT_CONFIG
from bmsd.serve.address import DEFAULT_ADDRESS

EXAMPLE = "sudo /opt/bmsd/bin/bmsd install"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser, DEFAULT_CONFIG)
    parser.add_argument("--serve", action="store_true", help="also install the dashboard, metrics, MQTT and alerts")


def run(args: argparse.Namespace) -> None:
    config_path = args.config.resolve()  # The service looks for the config's files beside this one.
    install_service(checked_plan(config_path).config, config_path, args.serve)
    print("bmsd is running, and will start at boot. To use it without sudo: sudo usermod -aG bmsd $USER")
    if args.serve:
        print(f"bmsd-serve is started, on http://{DEFAULT_ADDRESS} unless {SERVE_OPTIONS} says otherwise")
