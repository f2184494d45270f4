import codecs

import pytest

from bmsd.config.load import load_config
from bmsd.errors import UserError

TEXT = '# below 45 °C\n[packs."Küche"]\nchemistry = "nmc"\ncells = 4\ncapacity_ah = 2.5\n'
SAVED = {
    "mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-16-le, no mark": TEXT.encode("utf-16-le"),
    "utf-16-be, no mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no-break spaces": TEXT.replace(" ", "\xa0").encode(),
    "comment in another code page": "# 電池\n".encode("shift_jis") + TEXT.encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_config_is_the_same_however_it_was_saved(write, capsys, form):
    packs = load_config(write("a.toml", SAVED[form])).packs
    assert [(name, pack.cells, pack.capacity_ah) for name, pack in packs.items()] == [("Küche", 4, 2.5)]
    assert capsys.readouterr().err == ""


def test_a_setting_in_a_guessed_code_page_is_pointed_out(write, capsys):
    assert list(load_config(write("a.toml", TEXT.encode("cp1252"))).packs) == ["Küche"]
    assert "line 2: not UTF-8, so read as Windows-1252" in capsys.readouterr().err


def test_a_binary_file_is_refused(write):
    with pytest.raises(UserError, match="not a text file"):
        load_config(write("a.toml", bytes(range(256))))
