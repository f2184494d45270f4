// The stream, and whether it can be believed. The daemon's clock may be wrong, or a demo's, so staleness is judged by
// when this page last heard a new cycle.

import { duration } from "./format.js";

const STALE_AFTER_MS = 3000;
const STALE_AFTER_PERIODS = 3;
const RECONNECT_AFTER_MS = 2000;
const SILENT_AFTER_MS = 10_000; // A link that died without a word, as Wi-Fi does, raises no error.

export function follow(onStatus, onStale) {
  let source, status, problem, reconnectAtMs;
  let heardMs = Date.now(); // not performance.now(), which stands still while a phone sleeps

  function connect() {
    source?.close();
    reconnectAtMs = Date.now() + SILENT_AFTER_MS;
    source = new EventSource("api/stream");
    source.addEventListener("status", ({ data }) => {
      reconnectAtMs = Date.now() + SILENT_AFTER_MS;
      const next = JSON.parse(data);
      if (next.cycle.number === status?.cycle.number && next.unix_s === status.unix_s) return;
      [status, problem, heardMs] = [next, null, Date.now()];
      onStatus(status);
    });
    source.addEventListener("unreachable", ({ data }) => {
      reconnectAtMs = Date.now() + SILENT_AFTER_MS;
      problem = JSON.parse(data).error;
      judge();
    });
    source.addEventListener("error", () => {
      source.close();
      reconnectAtMs = Date.now() + RECONNECT_AFTER_MS;
      problem = "this page cannot reach bmsd serve";
      judge();
    });
  }

  function judge() {
    const ageMs = Math.abs(Date.now() - heardMs);
    if (problem || ageMs > Math.max(STALE_AFTER_MS, 1000 * STALE_AFTER_PERIODS * (status?.cycle.period_s ?? 0))) {
      onStale(problem ?? "no new cycle has arrived", status ? duration(ageMs / 1000) : null);
    }
  }

  function tick() {
    judge();
    // A browser allows six connections to a server, so tabs in the background give theirs up.
    if (document.hidden) {
      source?.close();
      reconnectAtMs = 0;
    } else if (!(Date.now() < reconnectAtMs)) connect();
  }

  document.addEventListener("visibilitychange", tick);
  setInterval(tick, 500);
  tick();
}
