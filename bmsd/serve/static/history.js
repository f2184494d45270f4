// The history charts: which time they show, and when to fetch it again.

import { Chart, cellVoltages, charge, current, temperatures } from "./chart.js";
import { byId, element, get, setText } from "./dom.js";
import { dateTime } from "./format.js";
import { continued, liveRow, storedRows } from "./timeline.js";

const DAY_S = 86_400;
const RANGES_S = { "10 min": 600, Hour: 3600, Day: DAY_S, Week: 7 * DAY_S, Month: 30 * DAY_S, Year: 365 * DAY_S };
const [MIN_SPAN_S, MAX_SPAN_S] = [10, 3650 * DAY_S];
const POINTS = 600;
const MAX_LIVE_ROWS = 2000;
const MIN_FETCH_GAP_MS = 2000; // A demo's clock races.

export class History {
  #pack = null;
  #cell = 0;
  #charts = [];
  #channels = [];
  #spanS = RANGES_S.Hour;
  #endS = null; // null follows the present
  #stored = [];
  #live = [];
  #periodS = 0;
  #heard = { unixS: Date.now() / 1000, atMs: Date.now(), isLive: false };
  #fetched = { unixS: 0, atMs: 0 };
  #isFetching = false;
  #isOutdated = false;
  #problem = "";

  constructor() {
    for (const [label, spanS] of Object.entries(RANGES_S)) {
      byId("ranges").appendChild(element("button", "", label)).onclick = () => this.#look(spanS, null);
    }
    const zoom = (factor) => this.#look(this.#spanS * factor, this.#endS && this.#endS + (this.#spanS * (factor - 1)) / 2);
    byId("zoom-in").onclick = () => zoom(1 / 3);
    byId("zoom-out").onclick = () => zoom(3);
    byId("earlier").onclick = () => this.#look(this.#spanS, this.#range()[1] - this.#spanS / 2);
    byId("later").onclick = () => this.#look(this.#spanS, this.#range()[1] + this.#spanS / 2);
    byId("charts").ondblclick = () => this.#look(RANGES_S.Hour, null);
    setInterval(() => this.#keepUp(), 1000);
  }

  choose(pack, cell) {
    if (pack !== this.#pack) [this.#stored, this.#live] = [[], []];
    [this.#pack, this.#cell] = [pack, cell];
    const kinds = [cellVoltages(cell), current(true), charge(), temperatures()];
    this.#channels = kinds.flatMap(({ lines }) => lines.map(({ channel }) => channel));
    for (const chart of this.#charts) chart.destroy();
    this.#charts = kinds.map((kind) => new Chart(byId("charts"), kind, (fromS, toS) => this.#look(toS - fromS, toS)));
    this.#look(this.#spanS, this.#endS);
  }

  setClock(status) {
    if (status.unix_s < this.#heard.unixS) this.#live = []; // The clock was set back.
    this.#heard = { unixS: status.unix_s, atMs: Date.now(), isLive: true };
    this.#periodS = status.cycle.period_s;
  }

  hear(pack) {
    this.#live = [...this.#live.slice(-MAX_LIVE_ROWS), liveRow(this.#heard.unixS, pack, this.#cell)];
    if (this.#endS == null) this.#draw();
  }

  lose() {
    if (this.#heard.isLive) this.#live.push({ x: this.#heard.unixS + 0.001 });
    this.#heard.isLive = false;
    if (this.#endS == null) this.#draw();
  }

  // By the daemon's clock, which need not be the browser's
  #nowS() {
    const { unixS, atMs, isLive } = this.#heard;
    return isLive ? unixS : unixS + (Date.now() - atMs) / 1000;
  }

  #range() {
    const endS = this.#endS ?? this.#nowS();
    return [Math.max(0, endS - this.#spanS), endS];
  }

  #look(spanS, endS) {
    this.#spanS = Math.max(MIN_SPAN_S, Math.min(MAX_SPAN_S, spanS));
    this.#endS = endS == null || endS >= this.#nowS() ? null : Math.max(endS, this.#spanS);
    for (const button of byId("ranges").children) {
      button.setAttribute("aria-pressed", this.#endS == null && RANGES_S[button.textContent] === this.#spanS);
    }
    byId("later").disabled = this.#endS == null;
    this.#draw();
    this.#fetch();
  }

  #keepUp() {
    const { unixS, atMs } = this.#fetched;
    const isBehind = Math.abs(this.#nowS() - unixS) > Math.max(10, Math.min(300, this.#spanS / POINTS));
    const isDue = this.#problem || (isBehind && this.#endS == null);
    if (isDue && !document.hidden && !this.#isFetching && Date.now() - atMs > MIN_FETCH_GAP_MS) this.#fetch();
  }

  // One request at a time, however fast the clicks come.
  async #fetch() {
    this.#isOutdated = this.#isFetching;
    if (this.#isFetching || this.#pack == null) return;
    this.#isFetching = true;
    const [fromS, toS] = this.#range();
    const asked = { pack: this.#pack, from_unix_s: fromS, to_unix_s: toS, channels: this.#channels, points: POINTS };
    try {
      const history = await (await get("api/history", asked)).json();
      if (!this.#isOutdated) this.#stored = storedRows(history, this.#periodS);
      this.#problem = "";
    } catch (error) {
      this.#problem = `History could not be loaded: ${error.message}`;
    }
    this.#isFetching = false;
    this.#fetched = { unixS: toS, atMs: Date.now() };
    if (this.#isOutdated) this.#fetch();
    else this.#draw();
  }

  #draw() {
    const [fromS, toS] = this.#range();
    const rows = continued(this.#stored, this.#live).filter(({ x }) => fromS - 0.001 <= x && x <= toS);
    for (const chart of this.#charts) chart.draw(rows, fromS, toS);
    const shown = this.#endS == null ? "Drag across a chart to zoom." : `${dateTime(fromS)} to ${dateTime(toS)}.`;
    setText(byId("history-note"), this.#problem || `${shown} Bands run from the minimum to the maximum.`);
  }
}
