"""Delimited text: find its encoding, separator, decimal mark and header, and cut it into cells."""

import codecs
import csv
import re
from dataclasses import dataclass

import numpy as np

from pcs_core.files.columns import Column, role_of
from pcs_core.validation import MAX_POINTS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_TYPOGRAPHY = {
    **dict.fromkeys(map(ord, "\u2212\u2013\u2010\u2011"), "-"),
    **dict.fromkeys(map(ord, "\u00a0\u202f\u2009\u3000"), " "),
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a")),
}
_COMMENT = re.compile(r"(?:#|%|//|!)+")
_TRAILING_COMMENT = re.compile(r"\s(?:#|//|%\s?[^\W\d]).*")
_IMAGINARY = r"[\d.,]{0,400}(?:[eE][+-]?\d{1,4})?\*?(?:im|[ijIJ])\b"
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) {{0,20}}([+-]) {{1,20}}(?={_IMAGINARY})")
_HALF_SPACED_COMPLEX = re.compile(rf"^(\s*[+-]?[\d.]+(?:[eE][+-]?\d+)?) +([+-]{_IMAGINARY}\s*)$")
_TITLE_WORDS = re.compile(r"qam|pam|psk|ask|constellation|points|symbols|db\b", re.IGNORECASE)
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}


@dataclass(frozen=True)
class Table:
    """Cells that all hold numbers, with each row's line, and the names of the columns if any."""

    rows: list[list[str]]
    lines: list[int]
    names: list[str] | None
    dialect: str

    def columns(self) -> list[Column]:
        names = self.names or [""] * len(self.rows[0])
        return [
            _column(f"column {name or k + 1}", name, [row[k] for row in self.rows], self.lines)
            for k, name in enumerate(names)
        ]

    def transposed(self) -> list[Column]:
        return [
            _column(f"line {n}", "", row, None)
            for n, row in zip(self.lines, self.rows, strict=True)
        ]


def _column(title: str, name: str, cells: list[str], lines: list[int] | None) -> Column:
    column = Column(title, role_of(name), np.array([number(cell) for cell in cells]), cells, lines)
    for m in np.flatnonzero(~(np.abs(column.values) <= 1e100))[:1]:
        raise ValueError(f"{title}, {column.where(m)}, holds {cells[m]}; write a finite number")
    return column


def decode(data: bytes) -> str:
    """Numbers are ASCII in every legacy code page, so a wrong guess can only spoil a title."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"it is broken {encoding.upper()} text; save it again") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not text, .mat, .npy or .npz; save it as one of those")
    return text.translate(_TYPOGRAPHY)


def number(cell: str) -> float | complex | None:
    """A cell's value, or None: 1.5, 1,5, 1.5D0, 25%, 1/4, 0b01, 0x1F, 1-2i, 1+2j, 1+2im, 1+2*I."""
    text = cell.lower().replace(",", ".").removesuffix("%").rstrip()
    if "_" in text or cell in ("I", "J"):
        return None
    try:
        if text.startswith(("0b", "0x")):
            return float(int(text, 0) if text[1] == "x" else text[2:])
        if text.endswith(("i", "j", "im")):
            return complex(re.sub(r"\*?(?:im|i|j)$", "j", text).replace("+-", "-"))
        if "/" in text:
            top, bottom = text.split("/")
            return float(top) / float(bottom)
        return float(text.replace("d", "e"))
    except (ValueError, ArithmeticError):
        return None


def _cells(line: str, separator: str) -> list[str]:
    line = _HALF_SPACED_COMPLEX.sub(r"\1\2", _SPACED_COMPLEX.sub(r"\1", line))
    if separator == " ":
        line = re.sub(r"(?<=\d) %", "%", line)
        cells = re.sub(r"[\[\]{}]|(?<!\w)\(|;\s*$", " ", line).split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip(" \t\"'=()[]{}" + ";" * (cell is cells[-1])) for cell in cells]
    cells = [
        c.replace(" ", "") if re.fullmatch(r"[01](?: [01])+", c) and separator != "\t" else c
        for c in cells
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    return all(number(cell) is not None for cell in cells if cell)


class _MisfitError(ValueError):
    """A separator does not fit. Of several, the one that read the most numbers names the cause."""

    def __init__(self, message: str, rows: list[list[str]]) -> None:
        super().__init__(message)
        self.progress = sum(number(cell) is not None for row in rows[:50] for cell in row[:50])


def read_table(text: str, *, limit: float = MAX_POINTS, one_column: bool = False) -> Table:
    """The table in the text. With `one_column`, a lone comma in each line is a decimal mark."""
    lines: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    for n, match in enumerate(re.finditer(r"([^\r\n]*)(?:\r+\n|\r|\n|$)", text), 1):
        line = match[1]
        if mark := _COMMENT.match(line.lstrip(' \t"')):
            if not lines or not re.search(r"\d", lines[-1][1]) or len(lines) < 3:
                comments = [*comments[-20:], (n, line.lstrip(' \t"')[mark.end() :])]
        elif line.strip(" \t;,|\"'[]{}") and not re.fullmatch(r"[-=_+|: ]{3,}", line):
            lines.append((n, _TRAILING_COMMENT.sub("", line)))
        if len(lines) > limit + 100 or len(line) > 120 * MAX_POINTS:
            raise ValueError(f"it holds more than {MAX_POINTS:,} points, which is the limit")
    if not lines:
        raise ValueError("it holds no numbers")

    tables, misfits = {}, []
    for separator in _SEPARATORS:
        if separator == " " or any(separator in line.strip(" ;") for _, line in lines[-3:]):
            try:
                tables[separator] = _parse(lines, comments, separator)
            except _MisfitError as misfit:
                misfits.append(misfit)
    if not tables:
        raise max(misfits, key=lambda misfit: misfit.progress)
    most = max(len(table.rows) for table in tables.values())
    fits = [separator for separator, table in tables.items() if len(table.rows) == most]
    if fits == [",", " "] and _has_decimal_commas(tables[","], tables[" "], one_column):
        return tables[" "]
    return tables[fits[0]]


def _has_decimal_commas(split: Table, whole: Table, one_column: bool) -> bool:
    """Whether lines such as 1,5 hold one number and not two."""
    if len(split.rows[0]) != 2 or len(whole.rows[0]) != 1 or split.names:
        return False
    tails = [row[1] for row in split.rows]
    long = any(len(tail) > 3 and set(tail) - {"0", "1"} for tail in tails)
    if one_column or long or (whole.names and whole.names[0]):
        return True
    if set(tails) == {"0"}:
        return False
    raise ValueError(
        f"line {whole.lines[0]} is ambiguous: {whole.rows[0][0]} is two numbers, or one with a "
        "decimal comma; add the header I,Q for two, or x for one"
    )


def _parse(lines: list[tuple[int, str]], comments: list[tuple[int, str]], separator: str) -> Table:
    numbered = [(n, cells) for n, line in lines if (cells := _cells(line, separator))]
    rows, dialect = [cells for _, cells in numbered], f"separated by {_SEPARATORS[separator]}"
    named = [row for row in rows if len(row) > 2 and role_of(row[0]) and _is_data(row[1:])]
    if named and named == rows[-len(named) :] and not all(_is_data(row) for row in named):
        if len({len(row) for row in named}) > 1 or not all(map(all, named)):
            raise _MisfitError("its named rows differ in length", rows)
        if not any(_is_data(row) for row in rows[: -len(named)]):
            names, *body = map(list, zip(*named, strict=True))
            return Table(body, [], names, dialect + ", with points in rows")

    start = next((k for k, row in enumerate(rows) if _is_data(row)), len(rows))
    if start < len(rows) and _is_numeric_header(rows[start], rows[start + 1 :]):
        start += 1
    if start == len(rows):
        raise _MisfitError(
            f"it holds no line of numbers; line {lines[-1][0]} is {lines[-1][1]!r:.60}", rows
        )
    body, places = rows[start:], [n for n, _ in numbered[start:]]
    width = max(map(len, body))
    used = [k for k in range(width) if any(k < len(row) and row[k] for row in body)]
    for n, row in zip(places, body, strict=True):
        for cell in row:
            if cell and number(cell) is None:
                raise _MisfitError(f"line {n} holds {cell!r:.40}, which is not a number", rows)
    for n, row in zip(places, body, strict=True):
        if (found := sum(map(bool, row))) < len(used):
            longest = places[int(np.argmax([sum(map(bool, row)) for row in body]))]
            message = f"line {n} has {found} of {len(used)} values, unlike line {longest}"
            raise _MisfitError(message, rows)
    for n, row in numbered[:start]:
        if _is_spoilt_data(row, width):
            message = f"line {n} is neither numbers nor a header; mend it, or start it with #"
            raise _MisfitError(message, rows)

    above = [(n, _cells(line, separator), True) for n, line in comments if n < places[0]]
    above += [(n, row, False) for n, row in numbered[:start]]
    names = _header(sorted(above), width, used, rows)
    body = [[row[k] for k in used] for row in body]
    marks = {
        mark: n
        for n, row in zip(places, body, strict=True)
        for mark in ".,"
        if mark in "".join(row)
    }
    if len(marks) == 2:
        message = f"line {marks['.']} has a decimal point and line {marks[',']} a decimal comma"
        raise _MisfitError(message + "; use one, and no thousands separators", rows)
    return Table(body, places, names, dialect + ", with decimal commas" * ("," in marks))


def _is_numeric_header(row: list[str], below: list[list[str]]) -> bool:
    """Whether it is a lone i over real numbers, or the column numbers that pandas writes."""
    if row == ["i"]:
        return not any(isinstance(number(cells[0]), complex) for cells in below)
    counted = [cell for cell in row if cell] == [str(k) for k in range(len(row) - (not row[0]))]
    if counted and row[0] and len(below) > 3 and len(below).bit_count() == 1 and len(row) > 1:
        raise _MisfitError(
            f"its first row, {', '.join(row)}, is ambiguous: a point, or column numbers; "
            "put names such as I, Q in its place or above it", below,
        )  # fmt: skip
    return counted and not row[0] and bool(below) and bool(below[0][0])


def _is_spoilt_data(row: list[str], width: int) -> bool:
    """Whether a line above the data would lose a point or a scale factor if taken for a title."""
    if _TITLE_WORDS.search(" ".join(row)) or not row[0] or any(map(role_of, row)):
        return False
    numeric = sum(number(cell) is not None for cell in row)
    nearly = all(re.fullmatch(r"[+-]?[\d.]+[^ ]{0,2}[\d.]*", cell) for cell in row)
    return row[-1] == "*" or (len(row) == width and (2 * numeric >= width or nearly))


def _header(
    above: list[tuple[int, list[str], bool]], width: int, used: list[int], rows: list[list[str]]
) -> list[str] | None:
    """The names in the nearest line above the data that has known ones, be it a comment."""
    for n, cells, commented in reversed(above):
        words = [cell for cell in cells if cell]
        if len(words) == 1 and len(used) > 1:
            words = re.split(r"[\s,;]+", words[0])  # a header in another dialect than its data
        known = sum(role_of(word) is not None for word in words)
        if not known or (2 * known <= len(words) and len(words) != len(used)):
            continue
        if len(words) == len(used):
            return words
        if len(cells) == width:
            return [cells[k] for k in used]
        if len(words) == len(used) + 1 and role_of(words[0]) == "index":
            return words[1:]
        if len(words) == len(used) - 1 and rows[-1][0] == str(sum(map(_is_data, rows))):
            return ["", *words]  # R numbers the rows from 1, and gives that column no name
        if known == len(words) > 1 and (not commented or len(words) > len(used) > 1):
            message = f"the header in line {n} has {known} names for {len(used)} columns"
            raise _MisfitError(message, rows)
    return None
