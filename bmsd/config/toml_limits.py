"""Limits on the shape of a TOML text, checked before it is parsed.

tomllib needs memory in proportion to the square of a key's parts, and about a kilobyte for each table. It also reads
hexadecimal numbers that are too long for Python to print.
"""

import re

from bmsd.errors import UserError

MAX_KEY_PARTS = 10
MAX_NESTING = 10
MAX_WORD_CHARACTERS = 100
MAX_ITEMS = 50_000

# A string that is never closed runs to the end of its line or of the text. tomllib reports it.
_STRINGS = [
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}',
    r"'''(?:[^']|'(?!''))*+'{0,5}",
    r'"(?:[^"\\\n]|\\.)*+"?',
    r"'[^'\n]*+'?",
]
_TOKEN = re.compile(
    "|".join([*_STRINGS, r"#[^\n]*", r"(?P<word>[\w+-]+)", r"(?P<mark>[.=,\[\]{}\n])"]),
    re.DOTALL,
)


def check_toml_limits(text: str, source: str) -> None:
    key_parts = 1
    nesting = 0
    items = 0
    for token in _TOKEN.finditer(text):
        if mark := token["mark"]:
            key_parts = key_parts + 1 if mark == "." else 1
            nesting += (mark in "[{") - (mark in "]}")
            items += mark in ".=,[{"
        if key_parts > MAX_KEY_PARTS:
            problem = f"a key has more than {MAX_KEY_PARTS} dotted parts"
        elif nesting > MAX_NESTING:
            problem = f"lists and tables are nested more than {MAX_NESTING} deep"
        elif len(token["word"] or "") > MAX_WORD_CHARACTERS:
            problem = f"a number or a key has more than {MAX_WORD_CHARACTERS} characters"
        elif items > MAX_ITEMS:
            problem = f"the file has more than {MAX_ITEMS:,} keys, tables and values"
        else:
            continue
        line_number = text.count("\n", 0, token.start()) + 1
        raise UserError(f"{source}: line {line_number}: {problem}, which is the limit; is it the right file?")
