// Several packs as one.

import { byId, setText } from "./dom.js";
import { amount, energy, inAndOut, joined, rough, sentence } from "./format.js";

export function showBank({ bank, packs }) {
  byId("bank").hidden = !bank;
  if (!bank) return;
  setText(byId("bank-title"), `Bank of ${Object.keys(packs).length} packs`);
  setText(byId("bank-soc"), amount(bank.soc_pct, 0, "%"));
  setText(byId("bank-left"), bank.remaining_wh == null ? "" : `${energy(bank.remaining_wh)} left`);
  setText(byId("bank-text"), joined(sentence(bank.text ?? ""), bank.current_a != null && rough(bank.current_a, "A")));
  const today = inAndOut(bank.charged_today_wh, bank.discharged_today_wh);
  setText(byId("bank-energy"), `Today ${today}\nIn all ${inAndOut(bank.charged_wh, bank.discharged_wh)}`);
}
