// One uPlot chart with its legend. Each line is a mean, in a band from the minimum to the maximum.

import { element, holding, setText } from "./dom.js";
import { amount, dateTime, highest, lowest } from "./format.js";
import { followTouches } from "./touch.js";

const FONT = "12px system-ui, sans-serif";
const DASHES = { solid: [], dashed: [6, 4], dotted: [2, 3] };
// For each tick spacing in seconds: a tick's format, then what the first tick of a year, month and day adds
const TIME_TICKS = [
  [365 * 86_400, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * 86_400, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [86_400, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", "\n{D} {MMM}", null, "\n{D} {MMM}", null, null, null, 1],
  [0.001, "{HH}:{mm}:{ss}", "\n{D} {MMM}", null, "\n{D} {MMM}", null, null, null, 1],
];

const paint = (name, alpha = "") => () => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim() + alpha;

export class Chart {
  #plot;
  #kind;
  #range = [0, 1];
  #values;
  #moment = element("span", "moment");
  #empty = element("p", "empty note", "No readings in this time");
  #canvas = element("div", "canvas");
  #figure;
  #resizing;
  #theme = matchMedia("(prefers-color-scheme: dark)");
  #isDated;
  #isTouched = () => false;

  // With `zooming`, which is an `onPreview` and an `onZoom`, the x axis is the date. Without, it is seconds before an event.
  constructor(parent, kind, zooming = null) {
    this.#kind = kind;
    this.#isDated = Boolean(zooming);
    this.#values = kind.lines.map(() => element("b"));
    const keys = kind.lines.map(({ label, colour, dash }, index) =>
      holding(element("span", "key"), element("i", `${colour} ${dash}`), `${label} `, this.#values[index]),
    );
    const caption = holding(element("figcaption"), element("h3", "", `${kind.title}, ${kind.unit}`), ...keys);
    this.#figure = parent.appendChild(holding(element("figure"), caption, this.#canvas, this.#moment, this.#empty));
    this.#canvas.setAttribute("role", "img");
    this.#plot = new uPlot(this.#options(zooming?.onZoom), [[], ...kind.lines.flatMap(() => [[], [], []])], this.#canvas);
    if (zooming) this.#isTouched = followTouches(this.#plot, zooming);
    this.#resizing = new ResizeObserver(() => this.#canvas.clientWidth && this.#plot.setSize(this.#size()));
    this.#resizing.observe(this.#canvas);
    this.#theme.onchange = () => this.#plot.redraw();
  }

  get isTouched() {
    return this.#isTouched();
  }

  draw(rows, from, to) {
    const { title, lines, digits, unit } = this.#kind;
    const columns = lines.flatMap(({ channel, sign }) =>
      (sign > 0 ? [0, 1, 2] : [2, 1, 0]).map((place) => rows.map((row) => (row[channel]?.[place] == null ? null : sign * row[channel][place]))),
    );
    this.#range = [from, to];
    this.#plot.setData([rows.map((row) => row.x), ...columns]);
    const [least, most] = [lowest(columns.map(lowest)), highest(columns.map(highest))];
    this.#empty.hidden = least != null;
    this.#canvas.setAttribute("aria-label", `${title}: from ${amount(least, digits, unit)} to ${amount(most, digits, unit)}`);
    this.#showLegend();
  }

  destroy() {
    this.#theme.onchange = null;
    this.#resizing.disconnect();
    this.#plot.destroy();
    this.#figure.remove();
  }

  // Values appear only under the pointer, with their time, so that an old one is never taken for the present.
  #showLegend() {
    const { data, cursor } = this.#plot;
    const x = data[0][cursor.idx];
    this.#values.forEach((node, index) => setText(node, x == null ? "" : amount(data[3 * index + 2][cursor.idx], this.#kind.digits, "").trim()));
    setText(this.#moment, x == null ? "" : this.#isDated ? dateTime(x) : amount(x, 1, "s"));
  }

  #size() {
    return { width: this.#canvas.clientWidth, height: this.#canvas.clientHeight };
  }

  #options(onZoom) {
    const { lines, minSpan } = this.#kind;
    const axis = { stroke: paint("muted"), font: FONT, grid: { stroke: paint("line"), width: 1 }, ticks: { show: false } };
    const edge = { width: 0, points: { show: false } };
    const zoom = (plot) => {
      const { left, width } = plot.select;
      if (width > 5) onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
      plot.setSelect({ width: 0, height: 0 }, false);
    };
    return {
      ...this.#size(),
      padding: [8, 26, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: this.#isDated, setScale: false }, sync: this.#isDated ? { key: "history", filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } } : {} },
      scales: {
        x: { time: this.#isDated, range: () => this.#range },
        y: {
          range: (_, min, max) => {
            const margin = Math.max(0.08 * (max - min), (minSpan - (max - min)) / 2);
            return min == null ? [null, null] : [min - margin, max + margin];
          },
        },
      },
      axes: [
        { ...axis, size: 38, space: 70, values: this.#isDated ? TIME_TICKS : (_, ticks) => ticks.map((tick) => amount(tick, tick % 1 ? 1 : 0, "s")) },
        { ...axis, size: 46, space: 24 },
      ],
      series: [
        {},
        ...lines.flatMap(({ colour, dash }) => [
          { ...edge },
          { stroke: paint(colour), width: colour === "grey" ? 1 : 1.75, dash: DASHES[dash].map((px) => px * devicePixelRatio), points: { show: false, filter: lonePoints, size: 4, fill: paint(colour) } },
          { ...edge },
        ]),
      ],
      bands: lines.map(({ colour }, index) => ({ series: [3 * index + 3, 3 * index + 1], fill: paint(colour, "38") })),
      hooks: { setCursor: [() => this.#plot && this.#showLegend()], setSelect: onZoom ? [zoom] : [] },
    };
  }
}

// A reading between two gaps has no line to show it.
function lonePoints(plot, series) {
  const values = plot.data[series];
  return [...values.keys()].filter((at) => values[at] != null && values[at - 1] == null && values[at + 1] == null);
}
