// The top of the page: whether each pack is all right, and what it is doing now.

import { byId, element, fill, holding, setText } from "./dom.js";
import { LEVEL_WORDS, dateTime, joined, sentence } from "./format.js";

const SIGNS = { ok: "✓", warning: "!", fault: "✕", unknown: "?" };

export function showVerdicts(status, isStale) {
  fill(byId("verdicts"), Object.entries(status.packs), newVerdict, (card, [name, pack]) => {
    const health = isStale ? "unknown" : pack.health;
    const lastHeard = `When last heard, ${dateTime(status.unix_s)} (${LEVEL_WORDS[pack.health]}): ${pack.headline}`;
    card.className = `verdict card ${health}`;
    setText(card.querySelector(".sign"), SIGNS[health]);
    setText(card.querySelector(".name"), name);
    setText(card.querySelector(".health"), LEVEL_WORDS[health]);
    setText(card.querySelector(".headline"), isStale ? lastHeard : sentence(pack.headline));
    setText(card.querySelector(".activity"), isStale ? "" : sentence(pack.activity.text));
    setText(card.querySelector(".note"), isStale ? "" : alarmsNote(pack));
  });
  if (!isStale) document.title = `${LEVEL_WORDS[status.health]} · bmsd`;
}

function alarmsNote({ faults, warnings }) {
  const alarms = [...faults, ...warnings];
  const sinceS = alarms[0]?.since_unix_s;
  const count = (items, word) => items.length && `${items.length} ${word}${items.length > 1 ? "s" : ""}`;
  const counts = alarms.length > 1 ? [count(faults, "fault"), count(warnings, "warning")] : [];
  return joined(sinceS != null && `Since ${dateTime(sinceS)}`, ...counts);
}

function newVerdict() {
  const sign = element("span", "sign");
  const title = holding(element("h2"), element("bdi", "name"), ": ", element("span", "health"));
  sign.setAttribute("aria-hidden", "true");
  // Only the verdict is announced. The rest holds readings, which change all the time.
  title.setAttribute("aria-live", "polite");
  title.setAttribute("aria-atomic", "true");
  const lines = ["headline", "activity", "note"].map((name) => element("p", name));
  return holding(element("div"), sign, holding(element("div"), title, ...lines));
}
