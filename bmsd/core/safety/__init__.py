"""May current flow? Everything that protects the cells is in this folder.

It imports only the config, the plain types in core/types.py, and the interpolation in core/curves.py.

Read it in this order:

    pack_safety     one cycle, from readings to relay commands
    rules, faults   the columns of the alarm table, and the table
    debounce        the counter and the timer that make a condition last before it counts
    monitor         how one fault is debounced, trips, latches and releases
    protection      all the faults together: which directions are allowed
    contactors      which relays close for those directions, and precharge
    one_way         the same for a single contactor, which cannot stop one direction alone
    gate            the last check on every output

These find the causes that the table acts on:

    validation          which readings can be believed. It makes the `Measurements`
    slow_diagnostics    the plausibility checks that need a history. Each has a module of its own
    actuators           whether the relays, the balancers and the inverter followed their commands

Words used throughout:

    node        a board on the CAN bus that measures cells or drives relays
    Subject     the part that something is about, such as cell 3
    Finding     one cycle's evidence of a fault, from a check or a driver
    Cause       the finding that tripped a fault, in words
    prefailed   a limit is exceeded, but not yet for its debounce delay. That inhibits a start, and stops nothing
    permit      a restriction from outside this folder, such as an operator's hold. It can withhold a direction that
                protection has allowed. What is left is granted
    transfer    active balancing, which moves charge into one cell

Current is positive when charging. An output is on while it is in the set of outputs, and a relay that is on is closed.

What this folder relies on from outside:

    Every output has a command timeout, called its lease. A node turns the output off unless the command is renewed
        within `poll.lease_s`, which is 1 s by default. GPIO relays need an external watchdog for this.
        So a daemon that stops or hangs leaves every relay open.
    Each reading is fresh. Past its age limit a driver gives None, and until then it marks an old one as `repeated`.
    The daemon stores the latches, and hands them back after a restart through `Protection.restore`.
    The config has been checked: margins and current limits are above zero, and one contactor needs a current sensor.
    `pack.deadband_a` is the largest current that counts as rest. By default it is the capacity over 200 hours.
    The default debounce delays are 0.2 s for over-voltage, 3 s for under-voltage, 0.1 s for over-current, 1 s for
        temperature and for a relay to move, 0.5 s for a missing reading, and 5 s for a current to stop.
    The default release delay is 5 s, and the default poll period, which is the length of a cycle, is 0.1 s.
    Precharge is off unless `precharge_s` is set. By default it ends at 95 %, and latches at the third failure.
"""
