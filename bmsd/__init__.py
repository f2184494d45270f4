"""A battery management daemon.

The public interface is the command line, the config file, the status JSON and the CAN protocol.
The modules are internal, but `Controller`, `System`, `Readings`, `Decision`, `load_config` and `bmsd.client`
stay where they are, and callable as they are.
"""

__all__ = ["__version__"]
__version__ = "0.3.0"
