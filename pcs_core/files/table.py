"""Find the table in delimited text: its separator, its title, its header and its numbers."""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from pcs_core.files.cells import Lines, count_numbers, is_data, number, refuse_wide, split_cells
from pcs_core.files.columns import Column, role_of, setting_of, snr_in

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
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

    def columns(self) -> list[Column]:
        """Return the named columns; or without a header, the whole as one matrix or vector."""
        text = np.array(self.rows, dtype=object)
        lines = np.broadcast_to(np.array(self.lines)[:, None], text.shape) if self.lines else None
        values = np.array([[number(cell) for cell in row] for row in self.rows])
        for row, k in np.argwhere(~(np.abs(values) <= 1e100))[:1]:
            place = f"line {self.lines[row]}" if self.lines else f"entry {row + 1}"
            raise ValueError(
                f"column {k + 1}, {place}, holds {text[row, k]}; write a finite number"
            )
        whole = Column("the table", "", values, text=text, lines=lines)
        if not self.names:
            return [whole.changed(lambda it: it.ravel() if 1 in it.shape else it)]

        turned, columns = whole.changed(np.transpose), []
        for k, name in enumerate(self.names):
            column = replace(turned.part(k), title=f"column {name or k + 1}", name=name)
            # Columns of p or of labels that were saved from a complex matrix are complex too.
            is_real = not whole.is_complex or not any(
                isinstance(number(it), complex) for it in text[:, k]
            )
            if is_real or (role_of(name) not in ("point", "i") and not column.values.imag.any()):
                column = replace(column, values=column.values.real)
            columns.append(column)
        return columns


def read_table(lines: Lines, comments: Lines, size: int | None) -> Table:
    """Return the table in the lines. size is the number of points, for a file of labels or of p."""
    table = _with_best_separator(lines, comments, one_column=size is not None and size > 2)
    return _without_false_row(table, size)


def _with_best_separator(lines: Lines, comments: Lines, *, one_column: bool) -> Table:
    """With `one_column`, a lone comma in each line is a decimal mark."""
    if not lines:
        raise ValueError("it holds no numbers")
    # The likeliest separator is the first that is in use. Beside spaces, a comma is a decimal mark.
    in_use = (it for it in ";\t|" if any(it in line.strip(" ;\t") for _, line in lines[-3:]))
    refuse_wide(lines, next(in_use, " " if " " in lines[-1][1].strip().replace(", ", ",") else ","))
    tables, errors = {}, {}
    for separator, name in _SEPARATORS.items():
        if separator == " " or any(separator in line.strip(" ;") for _, line in lines[-3:]):
            try:
                table = find_table(lines, comments, separator)
                tables[separator] = replace(table, remarks=[f"split at {name}", *table.remarks])
            except ValueError as error:
                errors[separator] = error

    def numbers_found(separator: str) -> int:
        return sum(count_numbers(split_cells(line, separator)[:50]) for _, line in lines[-50:])

    if not tables:
        raise errors[max(errors, key=numbers_found)]
    most = max(len(table.rows) for table in tables.values())
    fits = {separator: table for separator, table in tables.items() if len(table.rows) == most}
    whole = fits.get(" ")
    if whole and len(whole.rows[0]) == 1 and any("," in cell for (cell,) in whole.rows):
        if (one_column and not _names_two_columns(lines, whole)) or _has_decimal_commas(whole):
            return fits[","] if "," in fits and fits[","].names else whole
        if "," in errors:
            raise errors[","]
        _refuse_if_ambiguous(whole, fits.get(","))
    return next(iter(fits.values()))


def _names_two_columns(lines: Lines, whole: Table) -> bool:
    """Whether a header such as index,count stands above the numbers."""
    above = [line for n, line in lines if n < whole.lines[0]]
    return bool(above) and "," in above[-1] and all(map(role_of, split_cells(above[-1], ",")))


def _has_decimal_commas(whole: Table) -> bool:
    """Whether a header, long digits or a form such as 1,5+2,5i shows one number in each line."""
    tails = [cell.partition(",")[2] for (cell,) in whole.rows]
    return bool(whole.names) or any(len(tail) > 3 and set(tail) - {"0", "1"} for tail in tails)


def _refuse_if_ambiguous(whole: Table, split: Table | None) -> None:
    if split and (split.names or all(row[-1] == "0" for row in split.rows)):
        return
    line, cell = next((n, c) for n, (c,) in zip(whole.lines, whole.rows, strict=True) if "," in c)
    raise ValueError(
        f"line {line} is ambiguous: {cell} is two numbers, or one with a decimal comma; "
        "add the header I,Q for two, or x for one"
    )


def find_table(lines: Lines, comments: Lines, separator: str) -> Table:
    """Raises ValueError if the lines are no table with this separator."""
    numbered = [(n, cells) for n, line in lines if (cells := split_cells(line, separator))]
    places, rows = [n for n, _ in numbered], [cells for _, cells in numbered]
    _drop_decibels(rows)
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
        k = next(k for k in used if not "".join(body[n][k : k + 1]))
        name = "".join(rows[start - 1][k : k + 1]) if start else ""
        raise ValueError(
            f"line {n} has {filled[n]} of {len(used)} values, and none in column {name or k + 1}"
        )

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


def _drop_decibels(rows: Rows) -> None:
    """Take the unit off the cells below a header that names the SNR."""
    for top, header in enumerate(rows[:20]):
        for k in (k for k, name in enumerate(header) if setting_of(name)):
            for row in (row for row in rows[top + 1 :] if k < len(row)):
                row[k] = re.sub(r"(?i)(?<=\d) ?db$", "", row[k])


def _is_header(row: list[str], below: Rows) -> bool:
    """Whether it is a lone i over real numbers, or the column numbers over pandas's index."""
    if row == ["i"]:
        return not any(isinstance(number(cells[0]), complex) for cells in below)
    return row == ["", *map(str, range(len(row) - 1))] and bool(below) and bool(below[0][0])


def _without_false_row(table: Table, size: int | None) -> Table:
    """Settle whether an unnamed table's first row is a point, or gives a size or column numbers.

    The evidence is the number of rows, which should be `size` or else a power of 2, and whether
    the row is written like the others.
    """
    (row, *below), width = table.rows, len(table.rows[0])
    if table.names or len(below) < max(width, 2) or not all(cell.isdecimal() for cell in row):
        return table
    values = [int(cell[:20]) for cell in row]
    counts = values == [*range(width)] or (width > 1 and values == [*range(1, width + 1)])
    if not (counts or len(below) in values):
        return table
    skipped = replace(
        table,
        rows=below,
        lines=table.lines[1:],
        remarks=[*table.remarks, f"line {table.lines[0]} skipped"],
    )
    if size is not None:
        return skipped if len(below) == size else table

    is_unlike = any(not any(map(_WHOLE.fullmatch, cells)) for cells in zip(*below, strict=True))
    fits_without, fits_with = len(below).bit_count() == 1, len(table.rows).bit_count() == 1
    if is_unlike and fits_without:
        return skipped
    if fits_without or values == [len(below), width] or (is_unlike and not fits_with):
        raise ValueError(
            f"its first row, line {table.lines[0]}, is ambiguous: a point, or "
            f"{'column numbers' if counts else 'the size'}; put names such as I, Q in its place "
            "or above it"
        )
    return table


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
            names = [cells[k] for k in used]
            for name in cells:
                is_missed = role_of(name) not in (None, "index", *map(role_of, names))
                if is_missed or (name not in names and snr_in(name)[1] is not None):
                    raise ValueError(f"its column {name} is empty; fill it in, or delete it")
            return names
        if len(words) == len(used) + 1 and role_of(words[0]) == "index":
            return words[1:]
        if len(words) == len(used) - 1 and body[-1][0] == str(len(body)):
            return ["", *words]  # R numbers the rows from 1, and gives that column no name
        if known == len(words) > 1 and (not commented or len(words) > len(used) > 1):
            raise ValueError(f"the header in line {n} has {known} names for {len(used)} columns")
    return None
