"""A battery management daemon.

The public interface is the command line, the config file, the status JSON and the CAN protocol.
Every module below this one is internal.
"""

__all__ = ["__version__"]
__version__ = "0.1.1"
