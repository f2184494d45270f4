"""The options, the payloads, and the publisher against a real mosquitto on loopback."""

import argparse
import asyncio
import contextlib
import copy
import getpass
import json
import re
import shutil
import signal
import socket
import ssl
import subprocess
import time
from pathlib import Path

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from bmsd.daemon.status import status_of
from bmsd.errors import UserError
from bmsd.serve import mqtt, mqtt_options
from bmsd.serve.mqtt_discovery import discovery
from bmsd.serve.mqtt_options import add_mqtt_arguments, default_gateway, settings_from
from bmsd.serve.mqtt_state import states
from bmsd.sim.clock import VirtualTimeLoop
from tests.support import bmsd_process, closed_loop, wait_for

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
SECRET = "s3cret pass"
AVAILABILITY, STATE = "bmsd/shed/availability", "bmsd/shed/packs/main/state"
CONFIG = "homeassistant/device/bmsd_shed_pack_main/config"


@pytest.fixture(scope="module")
def healthy():
    async def first_healthy_status():
        async with closed_loop() as rig:
            await rig.closed()
            return json.loads(json.dumps(status_of(rig.control_loop, {}, 1e9)))

    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        return runner.run(first_healthy_status())


@pytest.fixture
def status(healthy, monkeypatch):
    monkeypatch.delenv(mqtt_options.PASSWORD_VARIABLE, raising=False)
    return copy.deepcopy(healthy)


def parsed(*arguments):
    parser = argparse.ArgumentParser()
    add_mqtt_arguments(parser)
    parser.add_argument("--socket", type=Path)
    return parser.parse_args(list(map(str, arguments)))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Broker(contextlib.ExitStack):
    """It keeps nothing over a restart. `port` is open to all; `start` may add a stricter listener."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self, more=""):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\n{more}\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )
        self.process = subprocess.Popen([MOSQUITTO, "-c", config])
        self.callback(self.stop)
        wait_for(self._is_listening)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def publisher(self, status, *options, gateway="shed", url=None):
        publisher = mqtt.publisher_for(parsed("--mqtt", url or self.url, "--mqtt-id", gateway, *options))
        self.callback(publisher.close)
        publisher.update(status)
        return publisher

    def witness(self):
        witness = Witness(self.port)
        self.callback(witness.client.disconnect)
        return witness

    def _is_listening(self):
        assert self.process.poll() is None, "mosquitto has ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Witness:
    def __init__(self, port):
        self.messages, subscribed = [], []
        self.client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.connect("127.0.0.1", port)
        self.client.subscribe("#")
        self.client.loop_start()
        wait_for(lambda: subscribed)

    def payloads(self, topic):
        return [message.payload.decode() for message in self.messages if message.topic == topic]

    def document(self, topic, count=1):
        return json.loads(wait_for(lambda: self.payloads(topic)[count - 1 :])[0])

    def sees(self, availability, topic=AVAILABILITY):
        wait_for(lambda: self.payloads(topic)[-1:] == [availability])


@pytest.fixture
def unstarted(tmp_path):
    if not MOSQUITTO:
        pytest.skip("needs a broker: apt install mosquitto")
    with Broker(tmp_path) as broker:
        yield broker


@pytest.fixture
def broker(unstarted):
    unstarted.start()
    return unstarted


def logged(log_lines, text):
    return wait_for(lambda: [line for line in log_lines if text in line])


def test_discovery_and_state_arrive_and_only_state_is_not_retained(broker, status):
    witness = broker.witness()
    broker.publisher(status)
    witness.sees("online")
    config = witness.document(CONFIG)
    assert (config["state_topic"], config["availability_topic"]) == (STATE, AVAILABILITY)
    assert witness.document(STATE)["soc_pct"] == status["packs"]["main"]["soc_pct"]

    late = broker.witness()
    late.sees("online")
    late.document(CONFIG)
    retained = {message.topic for message in late.messages if message.retain}
    assert retained == {AVAILABILITY, CONFIG, "homeassistant/device/bmsd_shed_gateway/config"}


def test_all_returns_after_a_broker_restart(broker, status):
    broker.publisher(status, "--mqtt-interval", 0.5)
    broker.witness().sees("online")
    broker.stop()
    broker.start()
    witness = broker.witness()
    witness.sees("online")
    assert witness.document(CONFIG)
    assert witness.document(STATE)


def test_an_absent_broker_is_logged_and_waited_for(unstarted, status, log_lines):
    unstarted.publisher(status)
    logged(log_lines, "Connection refused; trying again")
    unstarted.start()
    unstarted.witness().sees("online")


def test_discovery_is_sent_again_for_home_assistant_and_then_the_state(broker, status, monkeypatch):
    monkeypatch.setattr(mqtt, "SUBSCRIBE_WAIT_S", 0.2)
    witness = broker.witness()
    broker.publisher(status, "--mqtt-interval", 3600)
    witness.document(STATE, 2)
    witness.client.publish("homeassistant/status", "online")
    witness.document(STATE, 4)
    assert len(witness.payloads(CONFIG)) == 2


def test_a_trip_and_a_new_pack_do_not_wait_for_the_interval(broker, status, monkeypatch):
    monkeypatch.setattr(mqtt, "SUBSCRIBE_WAIT_S", 3600)
    witness, pack = broker.witness(), status["packs"]["main"]
    publisher = broker.publisher(status, "--mqtt-interval", 3600)
    witness.sees("online")
    publisher.update(status | {"packs": {"main": pack | {"charge_allowed": False}}})
    assert witness.document(STATE, 2)["charge_allowed"] is False
    publisher.update(status | {"packs": {"a/#+": pack}})
    config = witness.document("homeassistant/device/bmsd_shed_pack_a-2f-23-2b/config")
    assert witness.document(config["state_topic"])["name"] == "a/#+"


def test_offline_without_the_daemon_without_updates_and_after_closing(broker, status, monkeypatch):
    witness, publisher = broker.witness(), broker.publisher(None, "--mqtt-discovery", "off")
    for latest, availability in [(None, "offline"), (status, "online")] * 2:
        publisher.update(latest)
        witness.sees(availability)
    with monkeypatch.context() as patch:
        patch.setattr(mqtt, "STALE_S", 0)
        witness.sees("offline")
    witness.sees("online")
    publisher.close()
    witness.sees("offline")
    assert all(message.topic.startswith("bmsd/shed/") for message in witness.messages)


def test_the_last_will_fires_when_bmsd_serve_is_killed(broker, short_dir):
    paths = ["--socket", short_dir / "sock", "--state-dir", short_dir]
    mqtt_arguments = ["--mqtt", broker.url, "--mqtt-id", "shed"]
    witness = broker.witness()
    with (
        bmsd_process("demo", *paths, stdout=subprocess.DEVNULL),
        bmsd_process("serve", *paths, "--listen", f"127.0.0.1:{free_port()}", *mqtt_arguments) as serve,
    ):
        witness.sees("online")
        serve.kill()
        witness.sees("offline")
    broker.witness().sees("offline")


def test_two_gateways_share_a_broker(broker, status):
    witness = broker.witness()
    first, _ = (broker.publisher(status, gateway=gateway) for gateway in ("shed", "van"))
    witness.sees("online")
    witness.sees("online", "bmsd/van/availability")
    configs = [json.loads(message.payload) for message in witness.messages if message.topic.endswith("/config")]
    unique_ids = [entity["unique_id"] for config in configs for entity in config["cmps"].values()]
    assert (len(configs), len(set(unique_ids))) == (4, len(unique_ids))
    first.close()
    witness.sees("offline")
    van = witness.payloads("bmsd/van/availability")
    assert van[van.index("online") :] == ["online"]  # It may say offline until its first status.


def test_a_hung_broker_blocks_nothing_and_gets_no_backlog(broker, status):
    witness, publisher = broker.witness(), broker.publisher(status, "--mqtt-interval", 0.5)
    witness.sees("online")
    broker.process.send_signal(signal.SIGSTOP)
    before, spent_s = len(witness.payloads(STATE)), 0
    for number in range(10):  # Each is news, which a healthy broker would be sent at once.
        started_s = time.monotonic()
        publisher.update(status | {"health": str(number), "unix_s": number})
        spent_s += time.monotonic() - started_s
        time.sleep(mqtt.TURN_S)
    broker.process.send_signal(signal.SIGCONT)
    wait_for(lambda: json.loads(witness.payloads(STATE)[-1])["unix_s"] == 9)
    assert len(witness.payloads(STATE)) - before <= 3
    assert spent_s < 0.5


def test_tls_with_a_password_and_a_client_certificate(unstarted, status, tmp_path, log_lines, monkeypatch):
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("needs openssl and mosquitto_passwd")
    cert, key, users, password = (tmp_path / name for name in ("cert.pem", "key.pem", "users", "password"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(["openssl", *request.split(), *names, "-keyout", key, "-out", cert], check=True)
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "alice", SECRET], check=True)
    password.write_text(f"{SECRET}\n")
    port = free_port()
    unstarted.start(
        f"listener {port} 127.0.0.1\ncafile {cert}\ncertfile {cert}\nkeyfile {key}\n"
        f"require_certificate true\npassword_file {users}"
    )
    witness, url = unstarted.witness(), f"mqtts://127.0.0.1:{port}"
    client = ["--mqtt-user", "alice", "--mqtt-cert", cert, "--mqtt-key", key]

    monkeypatch.setenv(mqtt_options.PASSWORD_VARIABLE, f"not {SECRET}")
    for options, complaint in [([], "certificate verify failed"), (["--mqtt-ca", cert], "refused: Not authorized")]:
        with contextlib.closing(unstarted.publisher(status, *client, *options, url=url)):
            logged(log_lines, complaint)
    assert witness.messages == []

    # 200 cells make a discovery that spans several TLS records.
    status["packs"]["main"]["cells"] *= 50
    unstarted.publisher(status, *client, "--mqtt-ca", cert, "--mqtt-password-file", password, url=url)
    witness.sees("online")
    assert "cell_200" in witness.document(CONFIG)["cmps"]
    assert not re.search(f"{SECRET}|alice", "".join(log_lines))


def test_a_ca_from_mosquittos_manual_is_trusted_where_python_is_strict(unstarted, status, tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1\n")
    for command in (
        f"req -x509 -extensions v3_ca {new_key} -subj /CN=ca -keyout ca.key -out ca.crt",
        f"req {new_key} -subj /CN=broker -keyout broker.key -out broker.csr",
        "x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names -out broker.crt",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True)

    def as_python_3_13(cafile, create=ssl.create_default_context):
        context = create(cafile=cafile)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_python_3_13)
    port = free_port()
    files = f"certfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key"
    unstarted.start(f"listener {port} 127.0.0.1\n{files}\nallow_anonymous true")
    witness = unstarted.witness()
    unstarted.publisher(status, "--mqtt-ca", tmp_path / "ca.crt", url=f"mqtts://127.0.0.1:{port}")
    witness.sees("online")


def test_discovery_has_what_home_assistant_requires_and_reads_only_what_the_state_holds(status):
    documents = states("shed", status)
    for config in discovery("homeassistant", "shed", 5, status).values():
        assert config["dev"]["identifiers"]
        assert config["o"]["name"]
        for entity in config["cmps"].values():
            assert entity.keys() >= {"p", "unique_id"}
            assert None not in entity.values()
            assert re.search(r"value_json\.(\w+)", entity["value_template"])[1] in documents[config["state_topic"]]


def test_names_stay_text_and_never_collide(status):
    names = ["a b", "a_b", "a-b", "a/b", "a%2Fb", "a-2fb", "A b", "a", "a_cell", "#", "+", "=1", "{{ 7*7 }}", "<b>'\"é"]
    status["packs"] = dict.fromkeys([*names, "gateway"], status["packs"]["main"])
    configs, topics = discovery("homeassistant", "shed", 5, status), list(states("shed", status))
    assert [config["state_topic"] for config in configs.values()] == topics
    assert len(topics) == len(names) + 2
    assert all(re.fullmatch(r"bmsd/shed/packs/[\w%-]+/state", topic, re.ASCII) for topic in topics[1:])
    assert all(re.fullmatch(r"homeassistant/device/[\w-]+/config", topic, re.ASCII) for topic in configs)
    entities = [entity for config in list(configs.values())[1:] for entity in config["cmps"].values()]
    assert len({entity["unique_id"] for entity in entities}) == len(entities)
    assert len({entity["value_template"] for entity in entities}) == len(entities) / len(status["packs"])


def test_200_cells_stay_small(status):
    status["packs"]["main"]["cells"] *= 50
    config = discovery("homeassistant", "shed", 5, status)[CONFIG]
    assert sum(entity.get("enabled_by_default", True) for entity in config["cmps"].values()) < 35
    assert len(json.dumps(config)) < 100_000
    assert len(json.dumps(states("shed", status)[STATE])) < 5000


def test_a_missing_reading_makes_what_follows_from_it_unknown(status):
    status["packs"]["main"]["cells"][0]["voltage_v"] = status["packs"]["main"]["current_a"] = None
    state = states("shed", status)[STATE]
    assert [state["power_w"], state["lowest_cell_v"], state["cell_voltages_v"][0]] == [None] * 3


def test_machines_with_one_host_name_get_different_ids(monkeypatch, write):
    monkeypatch.setattr(socket, "gethostname", lambda: "raspberrypi")
    gateways = []
    for serial in ("1", "2", "1"):
        monkeypatch.setattr(mqtt_options, "IDENTITY_FILES", [write("machine-id", "cloned"), write("serial", serial)])
        gateways.append(default_gateway(None))
    assert gateways[0] == gateways[2] != gateways[1]
    assert re.fullmatch(r"raspberrypi-[0-9a-f]{10}", gateways[0])


def test_no_broker_means_no_publisher_and_a_password_may_come_from_the_environment(monkeypatch):
    monkeypatch.setenv(mqtt_options.PASSWORD_VARIABLE, SECRET)
    assert mqtt.publisher_for(parsed()) is None
    settings = settings_from(parsed("--mqtt", "mqtts://[::1]", "--mqtt-user", "alice"))
    assert (settings.host, settings.port, settings.password) == ("::1", 8883, SECRET)
    assert SECRET not in repr(settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--mqtt mqtt://alice:s3cret@broker", "takes no credentials"),
        ("--mqtt mqtt://alice:s3cret", "takes mqtt://HOST"),
        ("--mqtt mqtt://broker?password=s3cret", "takes mqtt://HOST"),
        ("--mqtt broker", "takes mqtt://HOST"),
        ("--mqtt mqtt://a..b", "takes mqtt://HOST"),
        ("--mqtt mqtt://broker:99999", "takes mqtt://HOST"),
        ("--mqtt mqtt://broker --mqtt-user alice --mqtt-password s3cret", "name a file that holds the password"),
        ("--mqtt mqtt://broker --mqtt-password-file junk", "needs a user name"),
        ("--mqtt mqtt://broker --mqtt-user alice --mqtt-password-file binary", "printable characters"),
        ("--mqtt mqtt://broker --mqtt-id a/#", "letters, digits and hyphens"),
        ("--mqtt mqtt://broker --mqtt-interval nan", "0.5 to 3600 seconds"),
        ("--mqtt mqtt://broker --mqtt-discovery #", "takes a topic"),
        ("--mqtt mqtt://broker --mqtt-ca junk", "certificates need TLS"),
        ("--mqtt mqtts://broker --mqtt-ca junk", "takes a PEM certificate"),
        ("--mqtt mqtts://broker --mqtt-cert junk", "take a PEM certificate and its key"),
        ("--mqtt mqtts://broker --mqtt-key junk", "needs --mqtt-cert"),
        ("--mqtt-user alice", "need a broker"),
    ],
)
def test_bad_options_get_a_remedy_and_no_secret_is_repeated(arguments, message, write, monkeypatch):
    write("binary", b"s3cret\xff")
    monkeypatch.chdir(write("junk", "s3cret").parent)
    with pytest.raises(UserError, match=message) as raised:
        settings_from(parsed(*arguments.split()))
    assert "s3cret" not in str(raised.value)
