// The top of the page: whether each pack is all right, and if not why.

import { byId, element, fill, holding, setText } from "./dom.js";
import { sentence } from "./format.js";

const WORDS = { ok: "OK", warning: "Warning", fault: "Fault", unknown: "Unknown" };
const SIGNS = { ok: "✓", warning: "!", fault: "✕", unknown: "?" };

export function showVerdicts(status, isStale) {
  fill(byId("verdicts"), Object.entries(status.packs), newVerdict, (card, [name, pack]) => {
    const health = isStale ? "unknown" : pack.health;
    const [summary, ...more] = isStale ? [`when last heard (${WORDS[pack.health]}): ${pack.summary}`] : reasons(pack);
    card.className = `verdict card ${health}`;
    setText(card.querySelector(".sign"), SIGNS[health]);
    setText(card.querySelector(".name"), name);
    setText(card.querySelector(".health"), WORDS[health]);
    setText(card.querySelector(".summary"), sentence(summary));
    fill(card.querySelector("ul"), more.map(sentence), () => element("li"), setText);
  });
  const warnings = isStale ? [] : status.warnings.map((warning) => `Warning: ${warning.text}`);
  fill(byId("daemon-warnings"), warnings, () => element("li", "card warning"), setText);
  document.title = `${isStale ? "No live data" : WORDS[status.health]} · bmsd`;
}

function reasons(pack) {
  const faults = pack.faults.map(
    ({ text, blocks, latched }) =>
      text + (blocks.length ? `; stops ${blocks.join(" and ")}` : "") + (latched ? "; latched until bmsd reset" : ""),
  );
  return [...new Set([...(faults.length ? faults : [pack.summary]), ...pack.warnings.map(({ text }) => text)])];
}

function newVerdict() {
  const sign = element("span", "sign");
  const title = holding(element("h2"), element("bdi", "name"), ": ", element("span", "health"));
  sign.setAttribute("aria-hidden", "true");
  // Only the verdict is announced. Its reasons hold readings, which change all the time.
  title.setAttribute("aria-live", "polite");
  title.setAttribute("aria-atomic", "true");
  return holding(element("div"), sign, holding(element("div"), title, element("p", "summary"), element("ul")));
}
