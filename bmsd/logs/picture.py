"""The file that `--plot` names."""

import importlib.util
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from bmsd.errors import UserError, install_hint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".svg", ".pdf")
CELL_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#000000", "#8c564b", "#7f7f7f")
TRIP_COLOUR = "#d62728"
MAX_TITLE_CHARACTERS = 100


def printable_title(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text[:MAX_TITLE_CHARACTERS])


class Picture:
    """A file to draw into, which is checked before the work begins."""

    def __init__(self, path: Path) -> None:
        """Whatever could stop the drawing is found now, not after a long log has been read."""
        if path.suffix.lower() not in FORMATS:
            raise UserError(f"--plot {path}: end the name with {', '.join(FORMATS[:-1])} or {FORMATS[-1]}")
        if importlib.util.find_spec("matplotlib") is None:
            raise UserError(f"--plot needs matplotlib; {install_hint('plot')}")
        self._path = path
        try:
            existed = path.exists()
            path.open("ab").close()
            if not existed:
                path.unlink()
        except OSError as error:
            raise self._unwritable(error) from None

    def save(self, figure: "Figure") -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # A file's name may be in a script that the font lacks.
            try:
                figure.savefig(self._path, dpi=130)
            except OSError as error:
                raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> UserError:
        return UserError(f"--plot {self._path}: cannot be written: {error.strerror}; choose another place")
