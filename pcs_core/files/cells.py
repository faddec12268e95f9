"""From text to lines, from a line to cells, and from a cell to a number."""

import csv
import re
from itertools import islice

from pcs_core.validation import MAX_POINTS

Lines = list[tuple[int, str]]  # each with its number, from 1

_TYPOGRAPHY = {
    **dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u202f\u2009\u3000"), " "),
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a"), ""),
    **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)},  # full-width forms
}
_HASH = r"#(?!N/?[AVD]\b|[A-Z/0]{3,9}[!?]|#{2,}[,;\t])"  # but not a spreadsheet's #N/A or #DIV/0!
_COMMENT = re.compile(rf'[ \t"]*(?<!#)(?:{_HASH}#*|%+|//|!)')
_TRAILING_COMMENT = re.compile(rf"\s(?:{_HASH}|//|%\s?[^\W\d]).*")
# A label such as [0 1 1]. Alone on its line it is a row, and first on its line [0 1] is a point.
BIT_GROUP = re.compile(
    r"(?!^\[\W*[01]\W+[01]\W*\]|^\[[^]]*\]\W*$)\[ *[01](?:[ ,.]{1,3}[01]){1,31}\.? *\]"
)
MAX_LINES = 2**20
MAX_COLUMNS = 128  # of a table, for each point
TOO_MANY = f"it holds more than {MAX_POINTS:,} points, which is the limit"
_IMAGINARY = r"[\d.,]{0,400}(?:[eE][+-]?\d{1,4})?\*?(?:im|[ijIJ])\b"
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) {{0,20}}([+-]) {{1,20}}(?={_IMAGINARY})")
_HALF_SPACED_COMPLEX = re.compile(rf"^(\s*[+-]?[\d.]+(?:[eE][+-]?\d+)?) +([+-]{_IMAGINARY}\s*)$")


def refuse_oversized(text: str) -> None:
    """Before any parser sees it, by counting runs of digits, opening brackets and quotes."""
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise ValueError(f"it has more than {MAX_LINES:,} lines, which is the limit")
    most = MAX_COLUMNS * MAX_POINTS
    if len(text) > most and any(islice(re.finditer(r'[0-9]+|[\[{"]', text), most, most + 1)):
        raise ValueError(
            f"it holds more numbers than {MAX_POINTS:,} points have, which is the limit"
        )


def refuse_wide(lines: Lines, separator: str) -> None:
    """Before the cells are read, by counting them. Points lie in rows or in columns."""
    long = [line for _, line in lines if len(line) > 2 * MAX_COLUMNS]
    wide = 0
    for line in long:
        cells = (join_complex(line) if separator == " " else line).split(separator)
        count = sum(bool(cell.strip(" \t[]")) for cell in cells)
        wide += count > MAX_COLUMNS
        if count > MAX_POINTS + 1:
            raise ValueError(TOO_MANY)
        if wide > MAX_COLUMNS:
            raise ValueError(f"it has more than {MAX_COLUMNS} rows and columns, which is the limit")


def split_lines(text: str, limit: float) -> tuple[Lines, Lines]:
    """The lines with content, and the comments near the top, where one may be the header."""
    lines: Lines = []
    comments: Lines = []
    plain = text.translate(_TYPOGRAPHY)
    for n, match in enumerate(re.finditer(r"([^\r\n]*)(?:\r{0,2}\n|\r|$)", plain), 1):
        line = match[1]
        if len(lines) > limit + 100 or len(line) > 120 * MAX_POINTS:
            raise ValueError(TOO_MANY)
        if mark := _COMMENT.match(line):
            if len(lines) < 10 and len(comments) < 1000:
                comments.append((n, line[mark.end() :]))
        elif line.strip(" \t;,|\"'`") and not re.fullmatch(r"[-=_+|: ]{3,}", line):
            lines.append((n, _TRAILING_COMMENT.sub("", line)))
    return lines, comments


def join_complex(line: str) -> str:
    return _SPACED_COMPLEX.sub(r"\1", line)


def split_cells(line: str, separator: str) -> list[str]:
    """Without quotes, brackets, the spaces inside a complex number, and empty cells at the end."""
    line = BIT_GROUP.sub(lambda bits: re.sub(r"\D", "", bits[0]), line.strip(" "))
    line = _HALF_SPACED_COMPLEX.sub(r"\1\2", join_complex(line.rstrip("; ")))
    if separator == " ":
        cells = re.sub(r"[\[\]{}]", " ", re.sub(r"(?i)(?<=\d) (%|db\b)", r"\1", line)).split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [_bare(cell, separator) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _bare(cell: str, separator: str) -> str:
    cell = cell.strip(" \t\"'=[]{}")
    if re.fullmatch(r"\([\d.,]+%?\)", cell):
        return cell  # no number: an accountant's negative, or a pair
    if separator != "\t" and re.fullmatch(r"[01](?: [01])+", cell):
        return cell.replace(" ", "")
    return cell.strip("()[] ")


def number(cell: str) -> float | complex | None:
    """A cell's value, or None: 1.5, 1,5, 1.5D0, 25%, 1/4, 0b01, 0x1F, 1-2i, 1+2j, 1+2im, 1+2*I."""
    text = cell.lower().replace(",", ".").removesuffix("%").rstrip()
    if "_" in text or cell in ("I", "J"):
        return None
    try:
        if text.startswith(("0b", "0x")):
            return float(int(text, 0) if text[1] == "x" else text[2:])
        if text.endswith(("i", "j", "im")) and text != "im":
            return complex(re.sub(r"\*?(?:im|i|j)$", "j", text).replace("+-", "-"))
        if "/" in text:
            top, bottom = text.split("/")
            return float(top) / float(bottom)
        return float(text.replace("d", "e"))
    except (ValueError, ArithmeticError):
        return None


def count_numbers(cells: list[str]) -> int:
    return sum(number(cell) is not None for cell in cells)


def is_data(cells: list[str]) -> bool:
    return all(number(cell) is not None for cell in cells if cell)
