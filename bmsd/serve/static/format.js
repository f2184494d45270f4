// Numbers and times as text. A value that is not known says so; it is never 0.

export const LEVEL_WORDS = { ok: "OK", warning: "Warning", fault: "Fault", unknown: "Unknown" };

export function amount(value, digits, unit) {
  if (value == null) return "unknown";
  return `${Number(value.toFixed(digits)) < 0 ? "−" : ""}${Math.abs(value).toFixed(digits)}\u00a0${unit}`;
}

// About three significant digits, from a supercapacitor's 0.05 Wh to a truck's 400 A.
export const rough = (value, unit) => amount(value, Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2, unit);

export function energy(valueWh) {
  if (valueWh >= 1e6) return rough(valueWh / 1e6, "MWh");
  return valueWh >= 1000 ? rough(valueWh / 1000, "kWh") : rough(valueWh, "Wh");
}

export const inAndOut = (inWh, outWh) => (inWh == null ? "unknown" : `${energy(inWh)}\u00a0in, ${energy(outWh)}\u00a0out`);

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

export const dateTime = (unixS) =>
  new Date(1000 * unixS).toLocaleString([], { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const cellName = ({ cell, place }, word = "cell") => `${word} ${cell}${place ? ` (${place})` : ""}`;
export const joined = (...parts) => parts.filter(Boolean).join(" · ");

const known = (values) => values.filter((value) => value != null);
export const lowest = (values) => (known(values).length ? Math.min(...known(values)) : null);
export const highest = (values) => (known(values).length ? Math.max(...known(values)) : null);
export const percent = (share) => `${100 * Math.max(0, Math.min(1, share))}%`;
