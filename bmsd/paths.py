"""Where things are, in a checkout and once installed."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel carries dbc/, config/ and systemd/ inside the package; a checkout has them beside it.
SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent

DEFAULT_DBC = SHIPPED / "dbc" / "bms.dbc"
DEFAULT_SOCKET = Path("/run/bmsd/bmsd.sock")
DEFAULT_STATE_DIR = Path("/var/lib/bmsd")
DEFAULT_CONFIG = Path("/etc/bmsd/bmsd.toml")
