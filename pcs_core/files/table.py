"""Find the table in lines of text, given the separator: its title, its header and its numbers."""

import re
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from pcs_core.files.cells import Lines, count_numbers, is_data, number, split_cells
from pcs_core.files.columns import Column, role_of, setting_of

_TITLE_WORDS = re.compile(r"qam|pam|psk|ask|constellation|points|symbols|db\b", re.IGNORECASE)
_WHOLE, _HEX = re.compile(r"[+-]?\d+"), re.compile(r"[\da-fA-F]{1,8}")

Rows = list[list[str]]


@dataclass(frozen=True)
class Table:
    """Cells that all hold numbers, each row's line, the columns' names if any, and remarks."""

    rows: Rows
    lines: list[int]
    names: list[str] | None
    remarks: list[str]
    doubts: list[str] = field(default_factory=list)

    def columns(self, *, transposed: bool = False) -> list[Column]:
        if transposed:
            rows = zip(self.lines, self.rows, strict=True)
            return [_column(f"line {n}", "", row, []) for n, row in rows]
        return [
            _column(f"column {name or k + 1}", name, [row[k] for row in self.rows], self.lines)
            for k, name in enumerate(self.names or [""] * len(self.rows[0]))
        ]


def _column(title: str, name: str, cells: list[str], lines: list[int]) -> Column:
    values = np.array([number(cell) for cell in cells])
    column = Column(title, role_of(name), values, cells, lines, bool(name))
    for m in np.flatnonzero(~(np.abs(column.values) <= 1e100))[:1]:
        raise ValueError(f"{title}, {column.where(m)}, holds {cells[m]}; write a finite number")
    return column


def find_table(lines: Lines, comments: Lines, separator: str) -> Table:
    """Raises ValueError if the lines are no table with this separator."""
    numbered = [(n, cells) for n, line in lines if (cells := split_cells(line, separator))]
    places, rows = [n for n, _ in numbered], [cells for _, cells in numbered]
    if table := _with_named_rows(rows):
        return table
    if not rows:
        raise ValueError("it holds no numbers")
    _mark_hexadecimal(rows)
    remarks = _blank_remarks(rows)
    start = next((k for k, row in enumerate(rows) if any(row) and is_data(row)), len(rows))
    if start < len(rows) and _is_header(rows[start], rows[start + 1 :]):
        start += 1
    if start == len(rows):
        raise ValueError(
            f"it holds no line of numbers; line {lines[-1][0]} is {lines[-1][1]!r:.60}"
        )
    body = {n: row for n, row in numbered[start:] if any(row)}
    width = max(map(len, body.values()))
    for n, row in [*(top for top in numbered[:start] if _is_spoilt(top[1], width)), *body.items()]:
        for cell in (cell for cell in row if cell and number(cell) is None):
            cure = "; if the line is a title, start it with #" * (n not in body)
            raise ValueError(f"line {n} holds {cell!r:.40}, which is not a number{cure}")
    used = sorted({k for row in body.values() for k, cell in enumerate(row) if cell})
    filled = {n: sum(map(bool, row)) for n, row in body.items()}
    for n in (n for n in body if filled[n] < len(used)):
        fullest = max(filled, key=filled.__getitem__)
        raise ValueError(f"line {n} has {filled[n]} of {len(used)} values, unlike line {fullest}")

    marks = {mark: n for n, row in body.items() for mark in ".," if mark in "".join(row)}
    if len(marks) == 2:
        raise ValueError(
            f"line {marks['.']} has a decimal point and line {marks[',']} a decimal comma; "
            "use one, and no thousands separators"
        )
    numbers = [[row[k] for k in used] for row in body.values()]
    above = [(n, split_cells(line, separator), True) for n, line in comments if n < places[start]]
    above += [(n, row, False) for n, row in numbered[:start]]
    slots = min(line.count(separator) + 1 for n, line in lines if n in body)
    names = _header(sorted(above), used, numbers, 0 if separator == " " else slots)
    return Table(numbers, list(body), names, ["decimal commas"] * ("," in marks) + remarks)


def _with_named_rows(rows: Rows) -> Table | None:
    """The table whose rows each start with a name, such as I, Q and label."""
    named = [row for row in rows if len(row) > 2 and _is_a_name(row[0]) and is_data(row[1:])]
    named = named if any(role_of(row[0]) for row in named) else []
    title = rows[: len(rows) - len(named)]
    if title + named != rows or all(map(is_data, named)) or any(map(is_data, title)):
        return None
    if len({len(row) for row in named}) > 1 or not all(map(all, named)):
        raise ValueError("its named rows differ in length")
    for row in (row for row in title if _is_spoilt(row, len(named[0]))):
        raise ValueError(f"its row {row[0]!r:.40} has an unknown name, or text among its numbers")
    names, *body = map(list, zip(*named, strict=True))
    return Table(body, [], names, ["points in rows"])


def _is_a_name(word: str) -> bool:
    return bool(role_of(word) or setting_of(word))


def _heads_a_sweep(words: list[str]) -> bool:
    """As snr_db, p0, p1, ... does; but not a title such as SNR = 10 dB."""
    numbered = [word for word in words if re.fullmatch(r"\w*[(\[]?\d+[)\]]?", word)]
    return any(map(setting_of, words)) and len(numbered) > max(len(words) / 2, 1)


def _blank_remarks(rows: Rows) -> list[str]:
    """Empty the columns that hold only text under a name of no meaning here, and say so."""
    top = next((k for k, row in enumerate(rows) if sum(map(bool, map(role_of, row))) > 1), None)
    remarks = []
    for k, name in enumerate(rows[top] if top is not None else ()):
        below = [row for row in rows[top:] if k < len(row)]
        cells = [row[k] for row in below[1:] if row[k]]
        if role_of(name) in (None, "index") and len(cells) > 1 and not count_numbers(cells):
            remarks.append(f"the text in column {name or k + 1} not used")
            for row in below:
                row[k] = ""
    return remarks


def _is_header(row: list[str], below: Rows) -> bool:
    """Whether it is a lone i over real numbers, or the column numbers over pandas's index."""
    if row == ["i"]:
        return not any(isinstance(number(cells[0]), complex) for cells in below)
    return row == ["", *map(str, range(len(row) - 1))] and bool(below) and bool(below[0][0])


def without_false_row(table: Table, size: int | None) -> Table:
    """Settle whether an unnamed table's first row is a point, or gives a size or column numbers.

    The evidence is the number of rows, which should be `size` or else a power of 2, and whether
    the row is written like the others. What stays in doubt goes into `doubts`.
    """
    (row, *below), width = table.rows, len(table.rows[0])
    if table.names or len(below) < max(width, 2) or not all(cell.isdecimal() for cell in row):
        return table
    values = [int(cell[:20]) for cell in row]
    counted = values == [*range(width)] or (width > 1 and values == [*range(1, width + 1)])
    if len(table.rows) == size or not (counted or len(below) in values):
        return table
    unlike = any(not any(map(_WHOLE.fullmatch, cells)) for cells in zip(*below, strict=True))
    with_it, without = (
        n == size if size else n.bit_count() == 1 for n in (len(below) + 1, len(below))
    )
    what = f"line {table.lines[0]}, {' '.join(row)},"
    either = f"a point, or {'column numbers' if counted else 'the size'}"
    cure = "put names such as I, Q in its place or above it"
    if without and (unlike or size):
        doubts = [] if size else [f"{what} may be {either}, and is skipped; {cure}"]
        return replace(table, rows=below, lines=table.lines[1:], doubts=doubts)
    if without and width > 1 and len(below) > 3:
        raise ValueError(f"its first row, {what} is ambiguous: {either}; {cure}")
    if with_it and not unlike and values != [len(below), width]:
        return table
    return replace(table, doubts=[f"{what} may be {either}, and is taken for a point; {cure}"])


def _mark_hexadecimal(rows: Rows) -> None:
    """Write 0x before the cells of a column that, read so, holds every label once."""
    for k in range(len(rows[-1]) if len(rows) > 10 else 0):
        cells = list(takewhile(_HEX.fullmatch, ("".join(row[k : k + 1]) for row in rows[::-1])))
        if len(cells) > 10 and sorted(int(cell, 16) for cell in cells) == [*range(len(cells))]:
            for row in rows[-len(cells) :]:
                row[k] = "0x" + row[k]


def _is_spoilt(row: list[str], width: int) -> bool:
    """Whether a line above the data would lose a point or a scale factor if taken for a title."""
    if _TITLE_WORDS.search(" ".join(row)) or not row[0] or _heads_a_sweep(row):
        return False
    found = count_numbers(row)
    nearly = all(re.fullmatch(r"[+-]?[\d.]+[^ ]{0,2}[\d.]*", cell) for cell in row)
    if len(row) == width:
        return 2 * found >= width or nearly
    return row[-1] == "*" or (found == width and len(row) == width + 1)


def _header(
    above: list[tuple[int, list[str], bool]], used: list[int], body: Rows, slots: int
) -> list[str] | None:
    """The names in the nearest line above the data that has known ones, be it a comment.

    The data has `slots` columns, of which only the `used` ones are not empty.
    """
    for n, cells, commented in reversed(above):
        words = [cell for cell in cells if cell]
        if len(words) == 1 and len(used) > 1:
            words = re.split(r"[\s,;]+", words[0])  # a header in another dialect than its data
        is_a_title = commented and any(map(str.isdecimal, words))  # as in # SNR 5 10
        if _heads_a_sweep(words) and not is_a_title:
            if len(words) == len(used):
                return words
            if len(cells) == len(used):  # pandas gives its index no name
                return cells
        known = sum(map(_is_a_name, words)) if any(map(role_of, words)) else 0
        if not known or (2 * known <= len(words) and len(words) != len(used)):
            continue
        if len(words) == len(used):
            return words
        if len(cells) > used[-1] and (len(words) < len(used) or len(cells) <= slots):
            return [cells[k] for k in used]
        if len(words) == len(used) + 1 and role_of(words[0]) == "index":
            return words[1:]
        if len(words) == len(used) - 1 and body[-1][0] == str(len(body)):
            return ["", *words]  # R numbers the rows from 1, and gives that column no name
        if known == len(words) > 1 and (not commented or len(words) > len(used) > 1):
            raise ValueError(f"the header in line {n} has {known} names for {len(used)} columns")
    return None
