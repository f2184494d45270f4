// The history charts: which time they show, and when to fetch it again.

import { Chart } from "./chart.js";
import { cellVoltages, charge, current, temperatures } from "./chart_kinds.js";
import { byId, element, get, setText } from "./dom.js";
import { dateTime } from "./format.js";
import { historyRows } from "./timeline.js";
import { DEFAULT_RANGE_S, boundedRangeS, go } from "./view.js";

const DAY_S = 86_400;
const RANGES_S = { Minute: 60, "10 min": 600, Hour: 3600, Day: DAY_S, Week: 7 * DAY_S, Month: 30 * DAY_S, Year: 365 * DAY_S };
const [CHART_POINTS, DOWNLOAD_POINTS] = [600, 2000];
const MIN_FETCH_GAP_MS = 1500; // A demo's clock races.
const MAX_BEHIND_S = 300;
const WRITTEN_WITHIN_S = 120; // The daemon writes once a minute.

export class History {
  #view = null;
  #charts = [];
  #channels = [];
  #rows = [];
  #periodS = 0;
  #heard = { unixS: Date.now() / 1000, atMs: Date.now(), isLive: false };
  #fetched = { unixS: 0, atMs: 0 };
  #isFetching = false;
  #isOutdated = false;
  #problem = "";

  constructor() {
    for (const [label, rangeS] of Object.entries(RANGES_S)) {
      byId("ranges").appendChild(element("button", "", label)).onclick = () => go({ rangeS, endS: null });
    }
    byId("zoom-in").onclick = () => this.#zoom(1 / 3);
    byId("zoom-out").onclick = () => this.#zoom(3);
    byId("earlier").onclick = () => this.#move(-1 / 2);
    byId("later").onclick = () => this.#move(1 / 2);
    byId("charts").ondblclick = () => go({ rangeS: DEFAULT_RANGE_S, endS: null });
    setInterval(() => this.#keepUp(), 500);
  }

  show(view) {
    const before = this.#view;
    if (view.pack == null || JSON.stringify(view) === JSON.stringify(before)) return;
    this.#view = view;
    if (view.pack !== before?.pack) this.#rows = [];
    if (view.cells.join() !== before?.cells.join()) this.#makeCharts();
    for (const button of byId("ranges").children) {
      button.ariaPressed = view.endS == null && RANGES_S[button.textContent] === view.rangeS;
    }
    byId("later").disabled = view.endS == null;
    this.#draw();
    this.#fetch();
  }

  setClock(status) {
    this.#heard = { unixS: status.unix_s, atMs: Date.now(), isLive: true };
    this.#periodS = status.cycle.period_s;
  }

  loseClock() {
    this.#heard.isLive = false;
  }

  #makeCharts() {
    const kinds = [cellVoltages(this.#view.cells), current(true), charge(), temperatures(true)];
    const zooming = {
      onPreview: (fromS, toS) => this.#draw([fromS, toS]),
      onZoom: (fromS, toS) => this.#look(toS - fromS, toS),
    };
    this.#channels = kinds.flatMap(({ lines }) => lines.map(({ channel }) => channel));
    for (const chart of this.#charts) chart.destroy();
    this.#charts = kinds.map((kind) => new Chart(byId("charts"), kind, zooming));
  }

  // By the daemon's clock, which need not be the browser's
  #nowS() {
    const { unixS, atMs, isLive } = this.#heard;
    return isLive ? unixS : unixS + (Date.now() - atMs) / 1000;
  }

  #range() {
    const endS = this.#view.endS ?? this.#nowS();
    return [Math.max(0, endS - this.#view.rangeS), endS];
  }

  #zoom(factor) {
    if (!this.#view) return;
    const { rangeS, endS } = this.#view;
    this.#look(rangeS * factor, endS && endS + (boundedRangeS(rangeS * factor) - rangeS) / 2);
  }

  #move(ranges) {
    if (this.#view) this.#look(this.#view.rangeS, this.#range()[1] + ranges * this.#view.rangeS);
  }

  #look(rangeS, endS) {
    go({ rangeS, endS: endS == null || endS >= this.#nowS() ? null : Math.max(endS, boundedRangeS(rangeS)) });
    this.#draw(); // This ends a preview even if the view has not changed.
  }

  #keepUp() {
    if (!this.#view || this.#isFetching || document.hidden || Date.now() - this.#fetched.atMs < MIN_FETCH_GAP_MS) return;
    const { rangeS, endS } = this.#view;
    const isBehind = Math.abs(this.#nowS() - this.#fetched.unixS) > Math.min(MAX_BEHIND_S, rangeS / CHART_POINTS);
    const mayGrow = endS == null || this.#fetched.unixS < endS + WRITTEN_WITHIN_S;
    if (this.#problem || (isBehind && mayGrow)) this.#fetch();
  }

  #query([fromS, toS], channels, points) {
    return { pack: this.#view.pack, from_unix_s: fromS, to_unix_s: toS, channels, points };
  }

  // One request at a time, however fast the clicks come.
  async #fetch() {
    this.#isOutdated = this.#isFetching;
    if (this.#isFetching || byId("history-card").hidden) return;
    this.#isFetching = true;
    const [range, unixS] = [this.#range(), this.#nowS()];
    try {
      const history = await (await get("api/history", this.#query(range, this.#channels, CHART_POINTS))).json();
      if (!this.#isOutdated) this.#rows = historyRows(history, this.#periodS);
      this.#problem = "";
    } catch (error) {
      this.#problem = `History could not be loaded: ${error.message}`;
    }
    this.#isFetching = false;
    this.#fetched = { unixS, atMs: Date.now() };
    if (this.#isOutdated) this.#fetch();
    else if (!this.#charts.some((chart) => chart.isTouched)) this.#draw(range);
  }

  #draw([fromS, toS] = this.#range()) {
    const rows = this.#rows.filter(({ x }) => fromS - 0.001 <= x && x <= toS);
    for (const chart of this.#charts) chart.draw(rows, fromS, toS);
    const shown = `${dateTime(fromS)} to ${dateTime(toS)}. Bands run from the minimum to the maximum. Drag or pinch to zoom.`;
    setText(byId("history-note"), this.#problem || shown);
    const download = this.#query([fromS, toS], ["voltage_v", ...this.#channels], DOWNLOAD_POINTS);
    byId("download").href = `api/history.csv?${new URLSearchParams(download)}`;
  }
}
