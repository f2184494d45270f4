"""`bmsd serve` as a process, over real HTTP."""

import json
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from bmsd import serve_extra
from bmsd.client import ask
from bmsd.serve import address, child
from bmsd.store.database import FILE_NAME
from tests.support import PACK, bmsd_process, wait_for

NAME = "=<b>\"a\" & 'b'</b> #1+2"
DAY_S = 86_400
REFUSALS = {
    "/api/history?pack=other": "pack takes one of: =<b>",
    "/api/history?points=0": "points takes a whole number from 1 to 2000",
    "/api/history?points=2001": "points takes",
    "/api/history?points=1.5": "points takes",
    "/api/history?points=1&points=2": "give points only once",
    "/api/history?from_unix_s=nan": "from_unix_s takes seconds since 1970",
    "/api/history?to_unix_s=1e999": "to_unix_s takes",
    "/api/history?to_unix_s=": "to_unix_s takes",
    "/api/history?from_unix_s=5&to_unix_s=5": "must be before",
    "/api/history?from_unix_s=0": "at most 3660 days",
    "/api/history?channels=volts": "no channel 'volts'",
    "/api/history?channels=": "no channel ''",
    "/api/history?channels=" + ",".join(["soc_pct"] * 33): "at most 32",
    "/api/history?form=1": "no parameter 'form'",
    "/api/events?last=1001": "last takes a whole number from 1 to 1000",
}


def test_it_follows_a_daemon_that_comes_trips_and_goes(site):
    site.serve()
    assert "no daemon answers" in site.get("/api/status").json["error"]
    assert "--state-dir" in site.get("/api/events").json["error"]
    site.start_daemon({NAME: PACK})
    site.until_healthy()
    assert site.get("/api/status").json.keys() == ask(site.folder / "sock", "status").keys()
    assert site.get("/api/packs").json == {"packs": [NAME], "cells": {NAME: 4}}
    assert "bmsd_up 1" in site.get("/metrics").text

    connection = site.connect()
    connection.request("GET", "/api/stream")
    lines = map(bytes.decode, connection.getresponse())
    assert next(lines) == "event: status\n"
    site.set(cell_reads_v={3: 4.3})
    statuses = (json.loads(line.removeprefix("data: ")) for line in lines if line.startswith("data: "))
    assert "cell 3" in next(status for status in statuses if status["health"] == "fault")["packs"][NAME]["summary"]

    site.daemon.terminate()
    site.daemon.wait()
    assert "event: unreachable\n" in lines
    assert (site.get("/api/status").status, list(site.get("/api/status").json)) == (503, ["error"])
    assert "bmsd_up 0" in site.get("/metrics").text
    trip = next(event for event in site.get("/api/events", pack=NAME).json["events"] if event["has_lead_up"])
    lead_up = site.get(f"/api/events/{trip['id']}/lead-up")
    assert lead_up.headers.get_content_type() == "text/csv"
    assert (lead_up.text.startswith("time_s,"), ",4.3," in lead_up.text) == (True, True)
    assert [event["kind"] for event in site.get("/api/events", last=1).json["events"]] == ["stop"]
    assert max(site.get("/api/history", pack=NAME).json["channels"]["cell_max_v"]["max"]) == 4.3

    site.server.terminate()  # with a stream still open
    assert (site.server.wait(10), "Traceback" in site.server.stderr.read()) == (0, False)


def test_with_no_daemon_it_serves_what_is_stored_and_refuses_the_rest_with_a_reason(site):
    site.serve("--state-dir", site.folder)
    assert (site.get("/api/history").status, FILE_NAME in site.get("/api/history").text) == (503, True)
    site.store_days(NAME, [0, 2 * DAY_S])
    history = site.get("/api/history", from_unix_s=0, to_unix_s=3 * DAY_S, points=3, channels="cell2_v,cell9_v").json
    assert (history["pack"], history["unix_s"], history["step_s"]) == (NAME, [0, 2 * DAY_S], [DAY_S, DAY_S])
    assert history["channels"]["cell2_v"] == {"min": [1, 1], "mean": [2, 2], "max": [3, 3]}
    assert history["channels"]["cell9_v"]["mean"] == [None, None]

    for path, cause in REFUSALS.items():
        response = site.get(path)
        assert (response.status, cause in response.json["error"]) == (400, True), path
        assert site.get(path.replace("/history", "/history.csv")).json == response.json
    for path in ("/api/events/7/lead-up", f"/api/events/{2**64}/lead-up", "/api/events/x/lead-up", "/static/../app.py"):
        assert site.get(path).status == 404, path
    assert {site.get("/api/status", method).status for method in ("POST", "PUT", "DELETE", "HEAD")} == {405}

    hosts = {"localhost:1": 200, "[::1]:1": 200, "127.0.0.1": 200, "other.test": 403, "127.0.0.1.other.test:1": 403}
    assert {host: site.get("/", headers={"Host": host}).status for host in hosts} == hosts
    for path in ("/", "/static/main.js", "/static/vendor/uplot/LICENSE", "/nothing"):
        assert "default-src 'none'" in site.get(path).headers["Content-Security-Policy"]
    assert site.get("/", headers={"Long": "a" * 10_000}).status == 400

    (site.folder / FILE_NAME).write_bytes(b"not a database" * 100)
    assert (site.get("/api/events").status, "cannot be read" in site.get("/api/events").text) == (503, True)
    site.server.terminate()
    assert "Traceback" not in site.server.stderr.read()


def test_it_imports_neither_the_bus_nor_the_core():
    code = "import sys, bmsd.cli.serve, bmsd.serve.server; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"can", "cantools", "bmsd.core"} & set(modules)


@pytest.mark.parametrize("command", ["serve", "demo"])
def test_a_bad_or_taken_address_and_a_missing_extra_are_explained(command, bmsd, monkeypatch):
    for text in ("8425", ":8425", "localhost:65536", "localhost:http"):
        assert "is not HOST:PORT" in bmsd(command, "--listen", text)[2]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = ["--listen", f"127.0.0.1:{taken.getsockname()[1]}"]
        status, _, err = bmsd(command, *listen)
        assert (status, "the port is taken" in err) == (1, True)
        monkeypatch.setattr(serve_extra, "EXTRA_MODULES", ["not_installed"])
        assert 'pip install ".[serve]"' in bmsd(command, *listen)[2]


def test_the_demo_takes_another_port_or_does_without_the_dashboard(bmsd, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        monkeypatch.setattr(child, "DEFAULT_ADDRESS", address.Address(*taken.getsockname()))
        status, out, _ = bmsd("demo", "--duration", 0.01)
        assert (status, urlsplit(out.split()[1]).port != taken.getsockname()[1]) == (0, True)
    monkeypatch.setattr(serve_extra, "EXTRA_MODULES", ["not_installed"])
    status, out, _ = bmsd("demo", "--duration", 0.01)
    assert (status, 'pip install ".[serve]"' in out.splitlines()[0]) == (0, True)


def test_the_demo_serves_and_its_server_does_not_outlive_even_a_kill(site):
    with bmsd_process("demo", "--listen", "127.0.0.1:0", "--duration", 600) as demo:
        site.url = demo.stdout.readline().removeprefix("Dashboard: ").strip()
        wait_for(lambda: site.get("/api/status").status == 200)
        demo.kill()
        _, err = demo.communicate(timeout=30)  # The child holds these pipes too, until it ends.
    assert "Traceback" not in err
