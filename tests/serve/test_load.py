"""Nothing that happens to `bmsd serve` reaches the cycle. BMSD_PERIOD_MS=100 runs this at the usual period."""

import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from bmsd.client import ask
from tests.support import wait_for

PACK = {"chemistry": "lfp", "cells": 16, "capacity_ah": 100, "nodes": [{"id": 1, "cells": 16}]}
DAY_S = 86_400
LOAD_S = float(os.environ.get("BMSD_LOAD_S", 4))


def test_no_cycle_is_missed_with_a_hung_broker_stuck_clients_and_year_long_queries(site):
    now_s = time.time()
    site.store_days("main", [now_s - day * DAY_S for day in range(365, 0, -1)], cells=16)
    is_over = threading.Event()

    def cycle():
        return ask(site.folder / "sock", "status")["cycle"]

    def chart_years():
        while True:
            assert len(site.get("/api/history", from_unix_s=now_s - 365 * DAY_S).json["unix_s"]) > 990
            if is_over.is_set():
                return

    with socket.create_server(("127.0.0.1", 0)) as broker, ThreadPoolExecutor() as pool:
        site.start_daemon({"main": PACK})
        site.serve("--mqtt", f"mqtt://127.0.0.1:{broker.getsockname()[1]}")
        broker.settimeout(60)
        with broker.accept()[0] as hung:
            hung.sendall(b"\x20\x02\x00\x00")  # CONNACK, so that publishing starts; nothing is ever read
            site.until_healthy()
            for _ in range(50):
                site.connect().request("GET", "/api/stream")
            first = cycle()
            queries = [pool.submit(chart_years) for _ in range(3)]
            try:
                last_number = first["number"] + LOAD_S / first["period_s"]
                wait_for(lambda: site.get("/api/status").json["cycle"]["number"] >= last_number, LOAD_S + 60)
            finally:
                is_over.set()
            for query in queries:
                query.result()
            assert cycle()["missed"] == 0
