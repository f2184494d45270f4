"""Publishes the latest status to a broker, from a thread of its own.

Nothing queues up: the next batch is made from the latest status, and only once the broker has acknowledged the last.
"""

import argparse
import json
import math
import threading
import time
from collections.abc import Callable
from pathlib import Path

import structlog
from paho.mqtt.client import Client, MQTTMessage, error_string
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from bmsd.client import Json
from bmsd.serve.mqtt_control import OrderForwarder
from bmsd.serve.mqtt_discovery import discovery, layout
from bmsd.serve.mqtt_options import Settings, settings_from
from bmsd.serve.mqtt_state import availability_topic, orders_filter, states, urgent_figures

KEEPALIVE_S = 20  # A broker sends the last will after one and a half times this.
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 30.0
TURN_S = 0.1
STALE_S = 15.0  # A status that nothing has replaced for this long counts as none.
SUBSCRIBE_WAIT_S = 3.0  # Home Assistant subscribes to a state only after it has read the discovery.
CLOSE_WAIT_S = 2.0


def publisher_for(args: argparse.Namespace) -> "Publisher | None":
    settings = settings_from(args)
    return Publisher(settings, args.socket) if settings else None


class Publisher:
    """The MQTT client, which sends the state and Home Assistant's discovery, and receives orders."""

    def __init__(self, settings: Settings, socket_path: Path) -> None:
        self._settings = settings
        self._latest: tuple[Json | None, float] = None, -math.inf
        self._closing = threading.Event()
        self._orders = OrderForwarder(socket_path, settings.gateway, self._closing)
        self._last_logged = ""
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()

    def update(self, status: Json | None) -> None:
        """None means that the daemon is unreachable. It never blocks."""
        self._latest = status, time.monotonic()

    def close(self) -> None:
        self._closing.set()
        self._orders.close()
        self._thread.join(CLOSE_WAIT_S)

    @property
    def _status(self) -> Json | None:
        status, updated_s = self._latest
        return status if time.monotonic() - updated_s < STALE_S else None

    def _on_order(self, message: MQTTMessage) -> None:
        self._orders.receive(message.topic, bytes(message.payload), message.retain, self._status)

    def _run(self) -> None:
        retry_s = FIRST_RETRY_S
        while not self._closing.is_set():
            started_s = time.monotonic()
            try:
                self._stay_connected()
            except Exception as error:  # Whatever a broker's bytes make paho raise, the cure is to connect again.
                self._log("warning", f"{getattr(error, 'strerror', None) or error}; trying again")
            # A connection that soon ends is no success: two gateways with one ID would evict each other at full speed.
            if time.monotonic() - started_s > LAST_RETRY_S:
                retry_s = FIRST_RETRY_S
            self._closing.wait(retry_s)
            retry_s = min(2 * retry_s, LAST_RETRY_S)

    def _stay_connected(self) -> None:
        connection = _Connection(self._settings, self._on_order)
        try:
            while not self._closing.is_set():
                connection.turn()
                if connection.is_ready:
                    self._log("info", f"publishing under bmsd/{self._settings.gateway}")
                    connection.send(self._status)
        finally:
            connection.drop()

    def _log(self, level: str, text: str) -> None:
        """Changes only, so that a night without a broker is one line."""
        if text != self._last_logged:
            self._last_logged = text
            getattr(structlog.get_logger(), level)("mqtt", text=f"{self._settings.host}:{self._settings.port}: {text}")


class _Connection:
    """A new one starts from nothing, so it sends everything again and never replays an old state."""

    def __init__(self, settings: Settings, on_order: Callable[[MQTTMessage], None]) -> None:
        self._settings = settings
        self._takes_orders = False
        self._unacknowledged = 0
        self._refusal: ReasonCode | None = None
        self._sent_availability = self._sent_layout = self._sent_urgent_figures = object()
        self._state_due_s = 0.0
        client = Client(CallbackAPIVersion.VERSION2, f"bmsd-{settings.gateway}", reconnect_on_failure=False)
        self._client = client
        client.on_connect = lambda _client, _data, _flags, reason, _properties: self._on_connect(reason)
        client.on_message = lambda _client, _data, message: self._on_birth(message)
        client.message_callback_add(orders_filter(settings.gateway), lambda _client, _data, message: on_order(message))
        client.on_publish = lambda *_: self._on_acknowledged()
        client.will_set(availability_topic(settings.gateway), "offline", qos=1, retain=True)
        if settings.user:
            client.username_pw_set(settings.user, settings.password)
        if settings.tls:
            client.tls_set_context(settings.tls)
        client.connect(settings.host, settings.port, KEEPALIVE_S)

    @property
    def is_ready(self) -> bool:
        return self._client.is_connected() and not self._unacknowledged

    def turn(self) -> None:
        if code := self._client.loop(TURN_S):
            reason = f"the broker refused: {self._refusal}" if self._refusal else error_string(code)
            raise ConnectionError(reason.rstrip("."))

    def send(self, status: Json | None) -> None:
        if status:
            self._take_orders(bool(status.get("remote_control")))
            self._send_status(status)
        else:
            self._state_due_s = 0.0
        # After the state, so that an old value is never shown as available.
        availability = "online" if status else "offline"
        if availability != self._sent_availability:
            self._sent_availability = availability
            self._publish(availability_topic(self._settings.gateway), availability, retain=True)

    def drop(self) -> None:
        """With no DISCONNECT, so the broker sends the last will: a stop ends as offline, just as a crash does."""
        if connection := self._client.socket():
            connection.close()

    def _take_orders(self, is_allowed: bool) -> None:
        if is_allowed and not self._takes_orders:
            self._client.subscribe(orders_filter(self._settings.gateway))
        elif self._takes_orders and not is_allowed:
            self._client.unsubscribe(orders_filter(self._settings.gateway))
        self._takes_orders = is_allowed

    def _send_status(self, status: Json) -> None:
        settings, now_s = self._settings, time.monotonic()
        next_in_s = settings.interval_s
        if settings.discovery_prefix and layout(status) != self._sent_layout:
            self._sent_layout = layout(status)
            self._state_due_s = now_s
            next_in_s = min(next_in_s, SUBSCRIBE_WAIT_S)
            configs = discovery(settings.discovery_prefix, settings.gateway, settings.interval_s, status)
            for topic, config in configs.items():
                self._publish(topic, _compact(config), retain=True)
        if now_s >= self._state_due_s or urgent_figures(status) != self._sent_urgent_figures:
            self._sent_urgent_figures = urgent_figures(status)
            self._state_due_s = now_s + next_in_s
            for topic, state in states(settings.gateway, status).items():
                self._publish(topic, _compact(state), retain=False)  # Retained, it would outlive its truth.

    def _publish(self, topic: str, payload: str, retain: bool) -> None:
        self._unacknowledged += 1
        self._client.publish(topic, payload, qos=1, retain=retain)

    def _on_connect(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._refusal = reason
        elif self._settings.discovery_prefix:
            self._client.subscribe(f"{self._settings.discovery_prefix}/status")

    def _on_birth(self, message: MQTTMessage) -> None:
        if message.payload == b"online":
            self._sent_layout = None

    def _on_acknowledged(self) -> None:
        self._unacknowledged -= 1


def _compact(document: Json) -> str:
    return json.dumps(document, separators=(",", ":"))
