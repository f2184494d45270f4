// Each fault and warning, whole: what happened and when, how things stand now, what it stops, and what to do.

import { byId, element, fill, holding, setText } from "./dom.js";
import { LEVEL_WORDS, dateTime, duration, sentence } from "./format.js";

// Those of every pack are shown, so that choosing one pack never hides another's fault.
export function showAlarms(status, isStale) {
  const packs = Object.entries(status.packs);
  const labelled = (alarms, level, owner) => alarms.map((alarm) => ({ ...alarm, level, owner }));
  const ofPacks = (key, level) => packs.flatMap(([name, pack]) => labelled(pack[key], level, packs.length > 1 ? name : ""));
  const alarms = [...ofPacks("faults", "fault"), ...ofPacks("warnings", "warning"), ...labelled(status.warnings, "warning", "bmsd")];
  alarms.sort((a, b) => Boolean(b.latched) - Boolean(a.latched)); // A latch needs a person, so it goes first.
  fill(byId("alarms"), alarms, newAlarm, (card, alarm) => {
    card.className = `alarm card ${alarm.level}`;
    setText(card.querySelector(".kind"), alarm.latched ? "Latched" : LEVEL_WORDS[alarm.level]);
    setText(card.querySelector(".name"), alarm.owner && `${alarm.owner}: `);
    setText(card.querySelector(".title"), sentence(alarm.title ?? alarm.name.replaceAll("_", " ")));
    setText(card.querySelector(".place"), alarm.place ?? "");
    const facts = factsOf(alarm, isStale ? null : status.unix_s).filter(([, text]) => text);
    fill(card.querySelector("dl"), facts, newFact, ({ children: [term, detail] }, [title, text, command]) => {
      setText(term, title);
      setText(detail.firstChild, sentence(text));
      setText(detail.lastChild, command ?? "");
    });
  });
}

// `nowS` is null while the status is stale, since nothing is then known about the present.
function factsOf(alarm, nowS) {
  const sinceS = alarm.since_unix_s;
  const ago = nowS == null || nowS < sinceS ? "" : `, ${duration(nowS - sinceS)} ago`;
  return [
    ["Began", sinceS != null && dateTime(sinceS) + ago],
    ["At that time", alarm.text],
    ["Now", nowS != null && alarm.now],
    ["Effect", nowS != null && alarm.effect],
    ["Clears", nowS != null && alarm.clears],
    ["What to do", alarm.remedy, alarm.command],
  ];
}

function newAlarm() {
  const title = holding(element("h2"), element("bdi", "name"), element("span", "title"));
  const heading = holding(element("div", "heading"), element("span", "kind"), title, element("span", "place note"));
  return holding(element("article"), heading, element("dl"));
}

const newFact = () => holding(element("div"), element("dt"), holding(element("dd"), element("span"), element("code")));
