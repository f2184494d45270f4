// After an upgrade, the daemon of an earlier release may still be running. Its status has the readings, but not the words.

const RESTART = "Restart bmsd to see more: the daemon is older than this page";

export function completed(status) {
  for (const pack of Object.values(status.packs)) {
    if (pack.activity) continue;
    pack.cell_health = { verdict: RESTART, findings: [], unconfirmed: [], limits: {}, cannot_tell: {} };
    pack.headline = pack.health === "ok" ? pack.summary : `first reported as: ${pack.summary}`;
    pack.activity = { state: "", level: "ok", text: RESTART };
    pack.reports_cells ??= true;
    Object.assign(pack, { directions: {}, installation: [], probes: [] });
    for (const relay of Object.values(pack.relays)) {
      Object.assign(relay, { state: `told to be ${relay.command}`, text: relay.feedback && `its contact reads ${relay.feedback}` });
    }
  }
  if (status.inverter && !status.inverter.limits) status.inverter = null;
  return status;
}
