"""Serve the dashboard, its API, Prometheus metrics, MQTT and alerts.

It keeps running while the daemon is down. There is no login.
It changes nothing, unless the daemon's config has a [remote_control] table."""

import argparse
import socket

from bmsd.cli.options import add_socket, add_state_dir
from bmsd.errors import UserError
from bmsd.serve.address import DEFAULT_ADDRESS, address, listen_on
from bmsd.serve.alert_options import add_alert_arguments, hide_from_ps, urls_from
from bmsd.serve.mqtt_options import add_mqtt_arguments
from bmsd.serve_extra import EXTRA_HINT, has_extra

EXAMPLE = "bmsd serve --listen 0.0.0.0:8425 --mqtt mqtt://homeassistant.local"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "where to listen; port 0 takes a free one (default: %(default)s)"
    parser.add_argument("--listen", type=address, default=DEFAULT_ADDRESS, metavar="HOST:PORT", help=text)
    add_socket(parser)
    add_state_dir(parser)
    # For `bmsd demo`: use this inherited socket, log nothing, and end when standard input closes.
    parser.add_argument("--demo-listener", type=int, help=argparse.SUPPRESS)
    add_mqtt_arguments(parser)
    add_alert_arguments(parser)


def run(args: argparse.Namespace) -> None:
    hide_from_ps(args.notify)
    if not has_extra():
        raise UserError(f"serve {EXTRA_HINT}")
    urls = urls_from(args) if args.demo_listener is None else []  # A simulated trip must not reach a real phone.
    if args.notify_test:
        from bmsd.serve.alerts import send_tests

        send_tests(urls)
        return
    from bmsd.serve.server import serve

    with listen_on(args.listen) if args.demo_listener is None else socket.socket(fileno=args.demo_listener) as listener:
        serve(listener, args, urls)
