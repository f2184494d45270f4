"""Decodes a capture's CAN frames into rows of readings, through the daemon's own drivers.

Time counts from the first row. Unreadable lines are skipped, with a remark.

A pack of bmsd's own nodes gives a row for each poll cycle:

- A cycle that the capture holds only part of is left out, except that `convert` keeps the last one.
- A time with no polls has no rows. If the clock goes back, that step counts as one poll period.
- If the adapter did not record the master's frames, the replies' sequence numbers mark the cycles.

A pack with third-party devices gives a row for each poll period, from its first frame to the capture's last. The row
has the time at which the period starts, and the readings as it ends. While a master polls the pack's nodes, its
cycles are the periods.

- A frame with a bad checksum or a stuck counter is ignored. There is no reading after an error flag or past the age
  limit. `calibration` and `sensors.flip_current` are applied.
- `replay` and `fit` take the mean of a period's currents, disbelieve cells that a bleed has spoiled, and refuse frames
  with no times. `convert` takes the last current, writes such cells as sent with 100 in `bleedN_pct` for each one
  that bleeds, and takes frames with no times as at 0 s.
- A device or a set of nodes that the capture lacks gets a remark, and `replay` finds it lost. That includes the pack
  node, unless the relays are on GPIO or there are none.
- `replay` keeps the pack open from the first identity of a node that needs calibrating.
- With `balance = true`, `replay` takes a bleed as asked for, unless it outlasts one of bmsd's bursts. Any other bleed
  is `balancer_stuck`.
- Cars use the IDs of bmsd's nodes for other things. So frames count as the nodes' only on a channel where replies have
  echoed the sequence numbers of their polls or identities in two cycles in a row.
- A device is read from its bus's channel in the config if it is heard there, or else from the only channel that has it.
- If the clock goes back, that step counts as no time. A step of over 0.5 s gets a remark.
- A gap with no frames has rows for the longest age limit, a lease and 10 s more. The rest gets only a remark.
"""
