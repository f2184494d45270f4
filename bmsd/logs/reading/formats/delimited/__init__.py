"""Measurement logs: CSV, and text with other delimiters.

These forms need no option:

- UTF-8 and UTF-16 with or without a byte-order mark, UTF-32 with one, and legacy code pages; LF, CRLF or CR.
- Commas, semicolons, tabs, bars, spaces, or what a `sep=` line declares. Fields may be quoted.
- A decimal point or a decimal comma, the same throughout.
- A title above the header, a row of units under it, blank rows, comments, and the header again.
- Timestamps such as `2024-01-31T14:05:09.5+01:00`, `31.01.2024 14:05`, `1/31/24 2:05 PM`, `31-Jan-2024 14:05`,
  `14:05:09` and `1d 02:03:04.5`. Time then counts from the first row. Slashed dates need `--date-order` only if
  the order changes the time between rows.

A line that starts with `#` is a comment, unless the first column is neither a time nor a reading and the line has
a time and most of the readings in their columns.

Summary rows, rows with no time, and a single row whose time is out of order are skipped and counted. Bad times in
over a quarter of the lines are an error. A clock that restarts or passes midnight is followed, but `time_s` may
restart only where a `step` column changes.

A last line is dropped if it lacks fields. So is one with no line end whose last number looks shortened beside the
50 above it, as `3.6` does under `3.652`. Where a column's number of decimals varies, such a cut cannot be seen.
"""
