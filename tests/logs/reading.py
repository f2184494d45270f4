"""Reads a measurement log from a path, as the commands do."""

from bmsd.logs.reading.measurements import read_measurements
from bmsd.logs.reading.options import DEFAULT_OPTIONS
from bmsd.logs.reading.source import open_source


def read_log(path, cells, options=DEFAULT_OPTIONS):
    with open_source(path, options.encoding) as source:
        for time_s, readings, _ in read_measurements(source, cells, options, with_soc_ref=False):
            yield time_s, readings


def read_for_fit(path, options=DEFAULT_OPTIONS):
    """Takes as many cells as the log has, and the true state of charge too."""
    with open_source(path, options.encoding) as source:
        yield from read_measurements(source, None, options, with_soc_ref=True)
