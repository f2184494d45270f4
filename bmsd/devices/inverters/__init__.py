"""The dialects that inverters speak. Each is a `Dialect`, a DBC and a row in registry.py.

What every inverter is told:
- A current limit that falls to zero, or by more than 5 %, is sent in that same cycle. An inverter that ignores its
  limits still meets every cutoff, and one that charges against a zero limit is cut off after 20 s.
- The voltage limit holds the highest cell at its full voltage until the current has tailed off and balancing has
  finished, or for four hours at most. It then drops to float until a tenth of the charge has been used.
- A cell under `cell_min_v` gets C/10 until it has recovered. `charge_timeout` latches if 30 minutes is not enough.
- A charge is stopped with a zero current limit, the enable bit off, and a normal voltage limit. A voltage limit near
  zero makes some inverters keep charging, and others empty the battery.
- While data is unknown or stale, both current limits are zero, and frames with unknown values are left out. No frame
  can say that the state of health is unknown, so that is 100 % until it has been measured.
- The state of charge is 98 % at most until the charge has ended; the figure is YamBMS's. After a restart, a full pack
  that has settled under its full voltage reads 98 % until its next top-up.
- A value is never clamped. `bmsd check` refuses a battery whose limits the frames cannot hold. A reading that still
  does not fit leaves its frame out, with a warning.

With packs in parallel:
- The lowest charge voltage and the highest discharge voltage count, also while that battery is silent.
- While one pack carries on, another's fault is sent only as a warning.
- A pack that bmsd cannot disconnect zeroes the joint limit in the directions that it must stop, and its fault is sent
  as a single pack's would be. A welded relay does so in its own direction, and a welded main contactor in both, unless
  the negative contactor is seen to be open.
- A pack that has reported its own switch open within the last 1.5 s does not count in that direction, unless current
  has flowed through that switch. No frame shows that a Pylontech's switch is open, so its zero limit stops all packs,
  even when it is merely full before the others.

A heartbeat that stops raises a warning: after 10 s in the 48 V dialects, 60 s in `pylontech-hv` and 180 s in `byd`. In
those two, so does an inverter that is never heard. No contactor waits for the inverter, and no frame from it opens one
or clears a fault. flags.py says how faults are sent, and each dialect's module says what it was checked against.
"""
