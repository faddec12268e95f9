"""Text with a structure of its own: JSON, arrays as source code or printed, and Octave's text."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pcs_core.arrays import Array
from pcs_core.files.cells import BIT_GROUP, TOO_MANY, Lines, join_complex, number
from pcs_core.validation import MAX_POINTS

_CURE = "write plain numbers in brackets, or save a CSV with the header I,Q"
_OPEN, _CLOSE = "[({", "])}"
_TOKEN = re.compile(r"""\]\.?'|"[^"]*"|'[^']*'|<-|[][(){};,=:]|[^][(){};,=:\s]+""")
_WRAPPER = re.compile(r"(?i)(\w+\.)*((as)?array|tensor|matrix|list|c|(complex|float|u?int)\w*)")
_OPTION = re.compile(r",\s*(dtype|device|requires_grad|grad_fn)=[^,()]*")
_PADDING = re.compile(r"(?<=[\d.]) {1,20}(?=[+-][\d.]+(e[+-]?\d+)?j)")  # NumPy prints 1. +2.5j
_NUMBERS = r"\s*(?=[-+.\d]|np\.|$)"
_STRUCTURE = re.compile(
    rf"""[\[{{(]\s*[\[{{(] | [\[{{]["']            # brackets that nest, or hold names
    | [\[{{]{_NUMBERS}[^]}}]*$                     # stay open
    | \[{_NUMBERS}[^]]*;[^]]                      # hold rows
    | (=|<-)\s*[\w.]*[\[{{(]{_NUMBERS}             # are assigned
    | ([\[{{(]{_NUMBERS}[^][(){{}},\s]+[,\s][^][(){{}}]+[])}}][,;\s]*){{3}}  # or are many pairs
    """,
    re.VERBOSE,
)


def is_literal(lines: Lines) -> bool:
    """Whether brackets do more than wrap a cell or a row of a table."""
    bracketed = [line[:1000] for _, line in lines if re.search(r"[(\[{]", line)]
    if len(lines) == 1:
        return bool(bracketed)
    return any(_STRUCTURE.search(BIT_GROUP.sub("0", line)) for line in bracketed)


def _words(line: str) -> list[str]:
    line = join_complex(_OPTION.sub("", line)).removesuffix("...")
    joined = _TOKEN.findall(_PADDING.sub("", line))
    numbers = (word for word in joined if number(word) is not None)
    printed = all(re.search(r"[\d.][+-].*j", word) for word in numbers)  # and not 1 -1j, as two
    return joined if printed else _TOKEN.findall(line)


def read_literal(lines: Lines) -> Any:
    """Nested brackets, perhaps named, with `;` or a new line between rows."""
    return _group(_tokens(lines), closer="")


def _tokens(lines: Lines) -> Iterator[tuple[int, str]]:
    count = 0
    for (n, line), (_, after) in zip(lines, [*lines[1:], (0, "")], strict=True):
        words = _words(line := line.rstrip())
        if (count := count + len(words)) > 100 * MAX_POINTS:
            raise ValueError(TOO_MANY)
        for word, following in zip(words, [*words[1:], ""], strict=False):
            if not (following and following in _OPEN and _WRAPPER.fullmatch(word)):
                yield n, word
        ends_in_number = bool(words) and number(words[-1]) is not None and line[-3:] != "..."
        if ends_in_number and after.strip()[:1] not in _CLOSE + ",":
            if 48 < len(line) <= 76 and "," not in line and after[0] == " ":
                raise ValueError(
                    f"line {n} is ambiguous: a row, or part of a list that was wrapped in print; "
                    "end each row with ; or put commas between all numbers"
                )
            yield n, ";"


def _group(tokens: Iterator[tuple[int, str]], closer: str) -> Any:
    """What stands before the closer: a dict if it has names, and else a list, or one of rows."""
    rows: list[list[Any]] = [[]]
    named: dict[str, Any] = {}
    name, word, n = None, "", 0
    for n, word in tokens:
        if word[0] in _CLOSE:
            break
        if word in ("=", ":", "<-") and rows[-1] and isinstance(rows[-1][-1], str) and not name:
            name = rows[-1].pop()
        elif word == ";":
            rows.append([])
        elif word != ",":
            if word in _OPEN:
                item = _group(tokens, _CLOSE[_OPEN.index(word)])
            else:
                item = _Word(word, n) if word[0] not in "\"'" else word[1:-1]
            if name in named:
                raise ValueError(f"line {n} sets {name} again; keep one")
            named.update({name: item}) if name else rows[-1].append(item)
            name = None
    else:
        word = ""
    if word[:1] != closer:
        raise ValueError(f"its brackets do not match, by line {n or 1}; {_CURE}")
    rows = [[_value(item) for item in row] for row in rows if row]
    if named and rows:
        raise ValueError(f"it has values without a name beside named ones, by line {n}; {_CURE}")
    if named:
        return {key: _value(item) for key, item in named.items()}
    value = rows[0] if len(rows) == 1 else rows
    if word == "]'":  # MATLAB's conjugate transpose
        return np.conj(
            np.array(value, dtype=complex if np.iscomplexobj(value) else float)
        ).T.tolist()
    return value[0] if len(value) == 1 and closer in ("", ")") else value


class _Word(str):
    """Text without quotes, which must turn out to be a name or a number."""

    line: int

    def __new__(cls, text: str, line: int) -> "_Word":
        word = super().__new__(cls, text)
        word.line = line
        return word


def _value(item: Any) -> Any:
    if not isinstance(item, _Word):
        return item
    if (value := {"true": 1.0, "false": 0.0}.get(item.lower(), number(item))) is None:
        raise ValueError(f"line {item.line} holds {str(item)!r:.40}, which is no number; {_CURE}")
    return value


def parse_json(text: str) -> Any:
    """None if it is no JSON array or object."""
    try:
        return json.loads(text) if text.lstrip().startswith(("[", "{")) else None
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("{") and '"' in text[:200]:
            raise ValueError(f"it is broken JSON: {error}") from error
        return None


def read_octave(text: str) -> dict[str, Array]:
    """The plain matrices of Octave's text format, in which a complex number is a pair."""
    variables = {}
    for block in re.split(r"(?m)^# name: ", text)[1:]:
        name, kind, *rest = (block + "\n\n").splitlines()
        rows = [line.split() for line in rest if line.strip() and line[0] != "#"]
        shape = re.findall(r"# (?:rows|columns): (\d+)", block)
        if kind == "# type: scalar" and rows:
            variables[name] = np.array(rows[0][0], float)
        if kind in ("# type: scalar", "# type: bool", "# type: complex scalar"):
            continue
        fits = shape == [str(len(rows)), *{str(len(row)) for row in rows}]
        if not fits or not re.fullmatch(r"# type: (float |bool )?(complex )?matrix", kind):
            raise ValueError(f"it is Octave's text, and {name} is no plain matrix; use save -v7")
        pairs = np.array([[cell.strip("()").split(",") for cell in row] for row in rows], float)
        variables[name] = pairs @ np.array([1, 1j]) if "complex" in kind else pairs[..., 0]
    return variables
