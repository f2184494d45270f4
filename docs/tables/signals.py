"""The table of signals."""

from bmsd.signals import SIGNALS
from docs.tables.markdown import table


def signals() -> str:
    return table(["Signal", "Meaning"], [(f"`{signal.name}`", signal.meaning) for signal in SIGNALS])
