"""What to do within what `safety` allows: limits, balancing, charging, sharing, and manual overrides."""
