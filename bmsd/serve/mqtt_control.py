"""Passes orders from MQTT to the daemon, which validates them and lets them expire."""

import re
import threading
from pathlib import Path

import structlog

from bmsd.client import Json, ask
from bmsd.errors import UserError
from bmsd.serve.mqtt_state import order_topic, unrestricted

PAUSE_S = 2.0  # Between two rounds of orders. Of those that come meanwhile, the latest of each kind counts.
MAX_PAYLOAD_BYTES = 32
NUMBER = re.compile(rb"[0-9]{1,5}(\.[0-9]+)?")
SWITCH = {b"ON": True, b"OFF": False}


def value_of(payload: bytes, is_switch: bool) -> float | bool:
    """OFF ends any order."""
    if payload == b"OFF" or (is_switch and payload in SWITCH):
        return SWITCH[payload]
    if not is_switch and len(payload) <= MAX_PAYLOAD_BYTES and NUMBER.fullmatch(payload):
        return float(payload)
    raise UserError(f"it takes {'ON' if is_switch else 'a plain number such as 12.5,'} or OFF")


class OrderForwarder:
    """Has a thread of its own, so that a slow daemon cannot hold up the publisher."""

    def __init__(self, socket_path: Path, gateway: str, closing: threading.Event) -> None:
        self._socket_path, self._gateway, self._closing = socket_path, gateway, closing
        self._lock = threading.Lock()
        self._has_news = threading.Event()
        self._waiting: dict[tuple[str, str], float | bool] = {}  # By pack and order, so a flood cannot make it grow.
        self._refusals = 0
        self._last_refusal = ""
        threading.Thread(target=self._run, name="orders", daemon=True).start()

    def receive(self, topic: str, payload: bytes, is_retained: bool, status: Json | None) -> None:
        """It never blocks."""
        with self._lock:
            try:
                if is_retained:
                    raise UserError("it was retained, and so may be old; publish orders without retain")
                pack, order, is_switch = self._addressed(topic, status)
                self._waiting[pack, order] = value_of(payload, is_switch)
            except UserError as error:
                self._refusals += 1
                self._last_refusal = f"refused {topic[:200]!r}: {error}"
        self._has_news.set()

    def close(self) -> None:
        """Call it once `closing` is set."""
        self._has_news.set()

    def _addressed(self, topic: str, status: Json | None) -> tuple[str, str, bool]:
        if not status:
            raise UserError("the daemon does not answer")
        for name, pack in status["packs"].items():
            for order, usual in unrestricted(pack).items():
                if topic == order_topic(self._gateway, name, order):
                    return name, order, usual is False
        raise UserError("there is no such pack or order")

    def _run(self) -> None:
        log = structlog.get_logger()
        while self._has_news.wait() and not self._closing.is_set():
            with self._lock:
                self._has_news.clear()
                waiting, self._waiting = self._waiting, {}
                refusals, self._refusals = self._refusals, 0
            if refusals:
                log.warning("remote", text=self._last_refusal + f" (and {refusals - 1} more)" * (refusals > 1))
            for (pack, order), value in waiting.items():
                try:
                    ask(self._socket_path, "remote", pack=pack, order=order, value=value)
                except UserError as error:
                    log.warning("remote", pack=pack, text=f"refused {order}: {error}")
            if self._closing.wait(PAUSE_S):
                return
