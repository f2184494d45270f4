"""Works out what each column of a measurement log holds, in which unit and with which sign.

Names. `names.SYNONYMS` is the whole table. bmsd's own names come before any synonym. Letter case, spacing and
punctuation do not matter, so `Cell 1 (V)` is `cell1_v`. Cells may count from 0 or 1. The temperature of the air,
a MOSFET or a motor is not taken for a cell's.

Units. A unit may be in the name, in a row under it, or in the field. A name may give a multiple, as `(0.1 A)` does.
Where no unit is stated:

- Time has the unit that makes it Unix time, or in which it keeps pace with another clock in the log.
- Voltage is in V or mV, whichever fits the chemistry and the number of cells.
- Current is in mA if amperes would exceed 50 C, and otherwise in A. It is refused if amperes would move three
  capacities at a stretch, would barely move the voltage, or are all whole numbers that reach 100 and 3 C.
- Temperature is in °C if it starts at 60 or below, and in K if it has decimals and starts from 230 to 350.

The sign of the current. A step up in charging current lifts the voltage at once, and a steady charge lifts it slowly.

- A current with one sign only takes its sign from the state column, if there is one.
- It is read as written if it agrees with the voltage, and flipped if it contradicts it.
- If it does both, as a current with no sign does, the log is refused until an option settles it.
- If the log shows too little, it is read as written, with a remark that its sign is unchecked.

A file is read through once first, for the sign, the current's unit and the probes that never read. Of a pipe, only
the first 100 lines decide. If later rows contradict the sign, there is a warning, even for a sign that was stated.

Absent values. An empty field, `nan`, `n/a`, `--`, `#DIV/0!` and the like are missing readings. Under another maker's
names, so is a cell at exactly 0, and a probe that is always missing, 0 or below -100 °C is no probe. A minus sign on
a normal cell voltage in mV marks the balancer, and is dropped. With no temperature, limits, estimates and fits are
those for 25 °C, or for the middle of the charging range if 25 °C is near its end.
"""
