"""Which cell is going bad: each is compared with the median of its neighbours over weeks.

`evidence` keeps a point an hour. From those, `pack_curve` learns how the median cell behaves, `difference` how each
cell departs from it, `onset` whether it has left its own past, and `diagnosis` which departures matter.
`detector` runs them inside the daemon.
"""
