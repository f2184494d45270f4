"""Says how to mend the usual slips in TOML. tomllib says only what it expected."""

import re

MAX_LINE_CHARACTERS = 200

# By what tomllib says.
_BY_COMPLAINT = {
    "Cannot overwrite": "this key is set twice; remove one",
    "Cannot declare": "this table is there twice; put all its keys under one heading",
}
# By what the line looks like. The first that matches counts.
_BY_LINE = {
    r"[\u2018\u2019\u201c\u201d]": 'use straight quotes ("), not curly ones',
    r"=\s*$": "give this key a value",
    r"=\s*-?\d+,\d+\s*$": "write a decimal point, not a comma",
    r"=\s*-?\d+(\.\d+)?\s*[A-Za-z%°Ω]+\s*$": "write the number with no unit",
    r"=\s*(?i:true|false|yes|no)\s*$": "write true or false, in small letters",
    r"=\s*[A-Za-z/][\w/. -]*$": "write text in quotes",
    r"^\s*\w[^=]*$": "write each setting as key = value",
}


def syntax_advice(error: ValueError, text: str) -> str:
    """tomllib's complaint, and the remedy if one is known."""
    complaint = str(error)
    lines = text.split("\n")
    place = re.search(r"\(at line (\d+), column \d+\)$", complaint)
    line = lines[int(place[1]) - 1 if place else -1][:MAX_LINE_CHARACTERS].partition("#")[0].rstrip()
    remedies = [remedy for start, remedy in _BY_COMPLAINT.items() if complaint.startswith(start)]
    remedies += [remedy for pattern, remedy in _BY_LINE.items() if re.search(pattern, line)]
    return "; ".join([complaint, *remedies[:1]])
