"""The alarm table: each fault and warning, what it stops, how soon, and how it clears.

rules.py explains the columns. What the owner should do about each row is in bmsd/alarms.toml.
"""

from bmsd.config.limits import TEMPERATURE_MARGIN_C
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.safety.rules import FIRST_SAMPLE, SECOND_SAMPLE, Rule, above, below
from bmsd.core.types import BOTH, CHARGE, DISCHARGE, NEITHER

MIN_ISOLATION_OHM_PER_V = 500.0
LOCK_OUT = "locked_out"


def fault_table(pack: Pack, poll: Poll) -> list[Rule]:
    """The rows that protection runs in each cycle."""
    limits, delays, margins = pack.limits, pack.delays, pack.margins
    missing_s = max(delays.missing_s, 2 * poll.period_s)
    in_a, out_a = limits.charge_max_a, limits.discharge_max_a
    slack_s = poll.lease_s / 2 - poll.period_s  # With this margin, a cycle warns once it is a whole period late.
    sum_v = pack.sum_tolerance_v

    # validation.py makes the quantities that these thresholds watch.
    high = above("cell_v", limits.cell_max_v, warning=margins.high_warning_v, hysteresis=margins.high_release_v)
    low = below("cell_v", limits.cell_min_v, warning=margins.low_warning_v, hysteresis=margins.low_release_v)
    overcharged = above("cell_v", pack.overcharged_v, warning=0, hysteresis=margins.high_release_v)
    deep = below("deep_discharge_v", pack.profile.survives.too_deep_v, warning=0, hysteresis=margins.low_warning_v)
    hot = above("temperature_c", limits.max_temperature_c, warning=3, hysteresis=TEMPERATURE_MARGIN_C)
    overheated = above("confirmed_temperature_c", pack.overheated_c, warning=0, hysteresis=TEMPERATURE_MARGIN_C)
    cold = below("temperature_c", limits.min_temperature_c, warning=3, hysteresis=TEMPERATURE_MARGIN_C)
    charge_hot = above("temperature_c", limits.charge_max_temperature_c, warning=2, hysteresis=3)
    charge_cold = below("temperature_c", limits.charge_min_temperature_c, warning=2, hysteresis=3)
    part_hot = above("part_excess_c", 0, warning=3, hysteresis=TEMPERATURE_MARGIN_C)
    inflow = above("inflow_a", in_a, warning=0.05 * in_a, hysteresis=0.2 * in_a)
    outflow = below("outflow_a", -out_a, warning=0.05 * out_a, hysteresis=0.2 * out_a)
    plating = above("cold_charge_pct", 100, warning=0, hysteresis=20)
    mismatch = above("sum_error_v", sum_v, warning=0.25 * sum_v, hysteresis=0.25 * sum_v)
    uneven = above("string_error_v", sum_v, warning=0.25 * sum_v, hysteresis=0.25 * sum_v)
    leak = below("isolation_ohm_per_v", MIN_ISOLATION_OHM_PER_V, warning=500, hysteresis=250)
    late = above("late_s", poll.lease_s / 2, warning=slack_s, hysteresis=slack_s)

    volts = "{subject} reached {value:.3f} V, {side} {limit:.3f} V"
    degrees = "{subject} reached {value:.1f} °C, {side} {limit:.1f} °C"
    amps = "current reached {value:+.2f} A, beyond {limit:+.2f} A"
    # fmt: off
    return [
        # Operating limits. Each releases by itself.
        Rule("cell_over_voltage", CHARGE, delays.over_voltage_s, volts, high, allows_one_way=True),
        Rule("cell_under_voltage", DISCHARGE, delays.under_voltage_s, volts, low, allows_one_way=True),
        Rule("over_temperature", BOTH, delays.temperature_s, degrees, hot),
        Rule("under_temperature", BOTH, delays.temperature_s, degrees, cold),
        Rule("charge_over_temperature", CHARGE, delays.temperature_s, degrees, charge_hot, allows_one_way=True),
        Rule("charge_under_temperature", CHARGE, delays.temperature_s, degrees, charge_cold, allows_one_way=True),
        Rule("charge_over_current", CHARGE, delays.over_current_s, amps, inflow, release_delay_s=10),
        Rule("discharge_over_current", DISCHARGE, delays.over_current_s, amps, outflow, release_delay_s=10),
        Rule("part_over_temperature", BOTH, delays.temperature_s,
             "{subject} is at {value:+.1f} °C from the limit of its part", part_hot),
        # The delay is long because an inverter may take ten seconds to follow a current limit.
        Rule("cold_charge_over_current", CHARGE, 30.0,
             "the charge is {value:.0f} % of what cells this cold can take", plating,
             release_delay_s=60, allows_one_way=True),
        Rule("temperature_runaway", BOTH, FIRST_SAMPLE,  # thermal_runaway.py
             "{subject} climbs by {value:.0f} °C a minute", release_delay_s=300),

        # Damage to a cell. Deep discharge waits longer than under-voltage, so that the cell is judged with no load.
        Rule("cell_too_deep", BOTH, delays.under_voltage_s + 2,
             volts + ": too deep to recharge safely", deep, latch_after=1),
        Rule("cell_overheated", BOTH, 10.0, degrees + ": more than the cells survive", overheated, latch_after=1),
        Rule("cell_overcharged", CHARGE, delays.over_voltage_s + 10,
             volts + ": more than the cells survive. Inspect it before it is charged again", overcharged,
             latch_after=1, allows_one_way=True),
        Rule("cell_self_heating", CHARGE, FIRST_SAMPLE,  # thermal_runaway.py
             "{subject} climbed to {value:.1f} °C faster than the current explains. "
             "Inspect that cell before it is charged again", latch_after=1, allows_one_way=True),
        Rule("cell_sinking", CHARGE, FIRST_SAMPLE,  # internal_short.py
             "{subject} fell {value:.3f} V, far more than the charge drawn explains. It may have an internal short. "
             "Inspect it before it is charged again", latch_after=1, allows_one_way=True),
        # A deeply discharged cell first gets a gentle recovery charge, which chargers also call precharge.
        # This fault says that it did not recover. It has nothing to do with the contactors' precharge.
        Rule("charge_timeout", CHARGE, FIRST_SAMPLE,
             "a cell was still at {value:.3f} V when its precharge time ran out", latch_after=1),

        # Unreliable readings, isolation and the interlock. They come from validation.py, and node_lost from a driver.
        Rule("node_lost", BOTH, missing_s, "{subject} does not answer", warns=True, max_release_delay_s=60),
        Rule("missing_reading", BOTH, missing_s, "{subject} has no reading", warns=True, max_release_delay_s=60),
        # This is as quick as over-voltage, because an impossibly high reading may be a true one.
        Rule("implausible_reading", BOTH, delays.over_voltage_s,
             "{subject} reads {value:g}, which cannot be true", warns=True),
        Rule("probe_failed", NEITHER, missing_s, "{subject} has failed, and the pack runs on without it"),
        Rule("loose_sense_wire", BOTH, delays.over_voltage_s,  # open_wire.py
             "{subject} moved in opposite directions: check the sense wire between them"),
        Rule("cell_sum_mismatch", BOTH, 2.0,
             "pack voltage and the sum of the cells differ by {value:.2f} V, more than {limit:.2f} V", mismatch),
        Rule("string_mismatch", BOTH, 10.0,
             "the cells of {subject} add up to {value:.2f} V more or less than the other strings'", uneven),
        Rule("low_isolation", BOTH, 2.0,
             "isolation fell to {value:.0f} ohm/V, below {limit:.0f} ohm/V", leak, latch_after=1),
        Rule("interlock_open", BOTH, SECOND_SAMPLE,
             "the interlock or emergency stop is open", latch_after=1 if pack.sensors.interlock_latches else 0),

        # Plausibility: readings that contradict each other. They agree again once the current stops, so most latch.
        Rule("charge_without_rise", CHARGE, FIRST_SAMPLE,  # charge_rise.py
             "{subject} took {value:.0f} % of its capacity and hardly rose, so the charge pauses to test its reading",
             release_delay_s=300, allows_one_way=True),
        Rule("reading_stuck", CHARGE, FIRST_SAMPLE,  # frozen_cells.py and charge_rise.py
             "{subject} {remark}. Check its reading with a meter, and the config's chemistry and capacity",
             latch_after=1, allows_one_way=True),
        Rule("reading_stuck_on_discharge", DISCHARGE, FIRST_SAMPLE,  # frozen_cells.py
             "{subject} stood still while the other cells fell {value:.2f} V, so it may empty unseen. "
             "Check its reading with a meter", latch_after=1),
        Rule("hidden_over_voltage", CHARGE, 1.0,  # hidden_over_voltage.py
             "the pack rose {value:.2f} V more than its cells read: one reading is frozen or drifting",
             latch_after=1, allows_one_way=True),
        Rule("current_mismatch", NEITHER, FIRST_SAMPLE,  # current_plausibility.py
             "the cells' voltages contradict the current of {value:+.2f} A: its sensor is dead, or backwards and "
             "needs sensors.flip_current", release_delay_s=60),
        Rule("current_offset_high", NEITHER, FIRST_SAMPLE,  # current.py
             "the current reads {value:+.2f} A with the relays open. A contact may be welded. If it is only the "
             "sensor's offset, set sensors.current_offset_max_a above it", release_delay_s=60),

        # The bus and the computer. The drivers report most of these in `Readings.findings`.
        Rule("duplicate_node_id", BOTH, missing_s, "two nodes answer as {subject}"),
        Rule("wrong_protocol", BOTH, SECOND_SAMPLE, "{subject} speaks protocol version {value:.0f}"),
        Rule("firmware_too_old", BOTH, missing_s, "{subject}: flash it with newer firmware"),
        Rule("wrong_cell_count", BOTH, SECOND_SAMPLE,
             "{subject} has {value:.0f} cells, which is not what the config says"),
        Rule("needs_calibration", BOTH, FIRST_SAMPLE,
             "{subject} must be calibrated: measure, and run bmsd calibrate --config FILE --cell N --meter-v VOLTS"),
        Rule("second_master", BOTH, missing_s, "another master is addressing this pack's nodes"),
        Rule("gpio_failed", BOTH, SECOND_SAMPLE, "{subject}"),
        # The daemon raises this through `Protection.restore`, in place of a stored latch that it cannot read.
        Rule("stored_state_lost", BOTH, FIRST_SAMPLE, "{subject}", latch_after=1),
        # An operator raises this through `Protection.lock_out`. It is stored as a latch is, but no reset ends it.
        Rule(LOCK_OUT, BOTH, FIRST_SAMPLE, "an operator has locked the pack out for service", latch_after=1),
        Rule("device_alarm", NEITHER, SECOND_SAMPLE, "{subject}"),
        Rule("accessory_lost", NEITHER, missing_s, "{subject} is not working, so it is told to stop"),
        Rule("node_restarted", NEITHER, FIRST_SAMPLE, "{subject} restarted", release_delay_s=60),
        # A longer wait would not prevent the next stall, so the release delay of these two does not double.
        Rule("late_cycle", BOTH, FIRST_SAMPLE,
             "a cycle started {value:.2f} s late, more than {limit:.2f} s", late, max_release_delay_s=0),
        Rule("outputs_dropped", BOTH, FIRST_SAMPLE,  # actuators.py
             "the pack node opened its relays after a restart or a command timeout", max_release_delay_s=0),

        # Hardware that does not follow its commands. These come from actuators.py, contactors.py and sign_check.py.
        Rule("relay_welded", BOTH, delays.relay_s, "the {subject} stays closed when told to open", latch_after=1),
        Rule("relay_stuck_open", BOTH, delays.relay_s, "the {subject} stays open when told to close", latch_after=3),
        Rule("current_while_open", BOTH, delays.current_stop_s,
             "{value:+.2f} A flows although its relay was told to open", latch_after=1),
        Rule("current_reversed", BOTH, 1.0,
             "a cell went on to {value:.3f} V against the measured current: is the sensor backwards?", latch_after=1),
        Rule("precharge_failed", BOTH if pack.relays.common_port else DISCHARGE, FIRST_SAMPLE,
             "precharge was not over in time: {remark}", latch_after=pack.relays.precharge_tries, release_delay_s=30),
        Rule("load_side_live", NEITHER, 120.0,
             "the load side stays at {value:.1f} V with the relays open: a charger, or a welded contact"),
        Rule("charge_limit_ignored", CHARGE, 20.0,
             "the inverter goes on charging at {value:.1f} A against a zero limit"),
        # The delay is longer than the command timeout, so that a bleed left on by a lost poll has ended by then.
        Rule("balancer_stuck", CHARGE, 2 * poll.lease_s, "{subject} bleeds at {value:.0f} % when told not to"),
        # These two come from a node that measures its bleed current.
        Rule("balancer_shorted", CHARGE, 2 * poll.lease_s,
             "{subject} loses {value:.2f} A through a balancer that is off: its MOSFET has failed short"),
        Rule("balancer_open", NEITHER, 1.0,
             "no current flows in the balancer of {subject}: its bleed path is open", release_delay_s=60),
        Rule("transfer_failed", NEITHER, FIRST_SAMPLE,  # Transfer is active balancing.
             "{subject} does not respond to the active balancer, and is left out"),

        # A vehicle that is being driven. Opening its contactors could cause an accident, so these only warn.
        Rule("key_off_while_driving", NEITHER, FIRST_SAMPLE,
             "the key input is off or lost while current flows. The pack opens once the current has stopped"),
        Rule("plugged_in_while_driving", NEITHER, FIRST_SAMPLE),
        Rule("power_reduced", NEITHER, 2.0,
             "the discharge limit is down to {value:.0f} A. The cells may be nearly empty, hot or cold"),
    ]
    # fmt: on


# The rest of the table: warnings that the estimators and the daemon raise, each at its first sample.
OTHER_WARNINGS = {
    name: Rule(name, NEITHER, FIRST_SAMPLE, release_delay_s=release_delay_s)
    for names, release_delay_s in [
        (["estimate_failed"], 60.0),
        (["cell_health_failed", "self_discharge", "low_capacity", "high_resistance"], 0.0),
        (["bus", "polling", "store", "inverter", "observer"], 5.0),
        (["reload", "absent_pack", "gpio_pull_up"], 0.0),
    ]
    for name in names
}
