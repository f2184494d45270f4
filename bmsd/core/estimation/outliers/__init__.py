"""Which cell is going bad: each is compared with the median of its neighbours over weeks.

`evidence` keeps a point an hour. From those, `pack_curve` learns how the median cell behaves, `difference` how each
cell departs from it, and `onset` whether it has left its own past. `diagnosis` and `new_leaks` decide which departures
are `findings`, and `document` words them. `detector` runs all this inside the daemon.
"""
