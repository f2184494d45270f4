"""Which cell is going bad: each is compared with the median of its neighbours over weeks.

`evidence` keeps a point an hour. From those, `pack_curve` learns how the median cell behaves, `difference` how each
cell departs from it, and `diagnosis` which departures matter. `outliers` runs them inside the daemon.
"""
