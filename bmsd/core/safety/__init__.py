"""May current flow? Everything that protects the cells is in this folder, which knows nothing of the rest of the core.

Read it in this order:

    kernel        one cycle, from readings to relays
    rules, faults what a row of the fault table means, and the table
    monitor       how one row trips, latches and releases
    protect       all the rows together: which directions are allowed
    contactors    which relays follow from that, and precharge
    one_way       the same for a single contactor, which cannot stop one direction alone
    gate          the last word on every output

The evidence for the table comes from:

    facts, validate   which readings can be believed, with `probes`, `current`, `deep_discharge`, `leads`, `open_wire`
                      and `trimmed_mean`
    watch             what shows only over time. Each of its checks has a module
    obedience         whether the hardware did as it was told

Current is positive when charging. An output is on while it is in the set of outputs, and a relay that is on is closed.

What this folder relies on from outside:

    Outputs are leases. A node drops them unless they are renewed within `poll.lease_s`, which is 1 s by default,
        and GPIO relays need an external watchdog. So a daemon that stops or hangs leaves every relay open.
    Each reading is fresh: past its age limit a driver gives None, and until then it names it as `repeated`.
    The daemon stores latches, and hands them back through `Protection.restore`.
    The config has been checked: margins and current limits are above zero, and one contactor needs a current sensor.
    `pack.deadband_a` is the current that counts as rest: by default, the capacity over 200 hours.
    The default delays are 0.2 s for over-voltage, 3 s for under-voltage, 0.1 s for over-current, 1 s for
        temperature and for a relay to move, 0.5 s for an absence, and 5 s for current to stop and for a release.
"""
