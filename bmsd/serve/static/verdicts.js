// The top of the page: whether each pack is all right, and what it is doing now.

import { byId, element, fill, holding, setText } from "./dom.js";
import { LEVEL_WORDS, dateTime, sentence } from "./format.js";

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
    card.querySelector(".activity").className = `activity ${pack.activity.level}`;
    setText(card.querySelector(".note"), isStale ? "" : sinceText(pack));
  });
  if (!isStale) document.title = `${LEVEL_WORDS[status.health]} · bmsd`;
}

// The time is that of the alarm that the headline names.
function sinceText({ headline, faults, warnings }) {
  const sinceS = [...faults, ...warnings].find(({ title }) => headline.startsWith(title))?.since_unix_s;
  return sinceS == null ? "" : `Since ${dateTime(sinceS)}`;
}

function newVerdict() {
  const sign = element("span", "sign");
  const title = holding(element("h2"), element("bdi", "name"), ": ", element("span", "health"));
  sign.setAttribute("aria-hidden", "true");
  // Only the verdict is announced. The rest holds readings, which change all the time.
  title.setAttribute("aria-live", "polite");
  title.setAttribute("aria-atomic", "true");
  const lines = ["headline", "note", "activity"].map((name) => element("p", name));
  return holding(element("div"), sign, holding(element("div"), title, ...lines));
}
