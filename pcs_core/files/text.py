"""Delimited text: choose the separator, and tell a decimal comma from a separating one."""

from dataclasses import replace

from pcs_core.files.cells import Lines, count_numbers, refuse_wide, split_cells
from pcs_core.files.columns import role_of
from pcs_core.files.table import Table, find_table

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}


def read_table(lines: Lines, comments: Lines, *, one_column: bool = False) -> Table:
    """The table in the lines. With `one_column`, a lone comma in each line is a decimal mark."""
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
