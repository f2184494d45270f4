"""The `bmsd serve` process: the watcher, the web server, the MQTT publisher and the alerts."""

import argparse
import asyncio
import contextlib
import logging
import socket
import sys
from functools import partial
from pathlib import Path

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError

from bmsd.daemon.log import log_to, logging_to_descriptor
from bmsd.daemon.loop import run_until_stopped
from bmsd.paths import DEFAULT_SOCKET, DEFAULT_STATE_DIR
from bmsd.serve.address import is_loopback, url_of
from bmsd.serve.alert_options import ledger_dir
from bmsd.serve.api import Api
from bmsd.serve.app import application
from bmsd.serve.mqtt import publisher_for
from bmsd.serve.recent import Recent
from bmsd.serve.watcher import Watcher

KEEP_ALIVE_S = 30
SHUTDOWN_WAIT_S = 0.1  # Streams never finish by themselves.


def serve(listener: socket.socket, args: argparse.Namespace, alert_urls: list[str]) -> None:
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    watcher = Watcher(args.socket)
    with contextlib.ExitStack() as stack:
        if args.demo_listener is None:
            stack.enter_context(logging_to_descriptor(sys.stderr.fileno()))
        else:
            log_to(lambda line: None, for_people=False)
        if publisher := publisher_for(args):
            stack.callback(publisher.close)
            watcher.observers.append(publisher.update)
        if alert_urls:
            from bmsd.serve.alerts import Alerter, receivers_of  # Apprise and the alarm table take time and memory.

            for receiver in receivers_of(alert_urls):
                path = ledger_dir(args) / receiver.file_name(args.socket)
                alerter = Alerter(receiver, path, partial(_state_dir, watcher, args))
                stack.callback(alerter.close)
                watcher.observers.append(alerter.update)
        run_until_stopped(_run(listener, watcher, args))


def _state_dir(watcher: Watcher, args: argparse.Namespace) -> Path | None:
    usual_dir = DEFAULT_STATE_DIR if args.socket == DEFAULT_SOCKET else None
    return args.state_dir or watcher.state_dir or usual_dir


async def _run(listener: socket.socket, watcher: Watcher, args: argparse.Namespace) -> None:
    if args.demo_listener is not None and (task := asyncio.current_task()):
        loop = asyncio.get_running_loop()
        loop.add_reader(sys.stdin, lambda: (loop.remove_reader(sys.stdin), task.cancel()))
    recent = Recent()
    watcher.observers.append(recent.update)
    api = Api(watcher, recent, partial(_state_dir, watcher, args))
    is_local = is_loopback(listener.getsockname()[0])
    app = application(api, [args.listen.host.lower()] if is_local else None)
    runner = web.AppRunner(app, access_log=None, keepalive_timeout=KEEP_ALIVE_S, shutdown_timeout=SHUTDOWN_WAIT_S)
    await runner.setup()
    try:
        url, audience = url_of(listener), "this machine only" if is_local else "anyone who can reach it, with no login"
        structlog.get_logger().info("listening", url=url, text=f"{url} is open to {audience}")
        await watcher.refresh()  # This is so that the first request does not get a needless 503.
        await web.SockSite(runner, listener).start()
        await watcher.run()
    finally:
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request has had its 400, and must not fill the journal with tracebacks."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
