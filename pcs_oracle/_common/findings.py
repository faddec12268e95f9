"""What a check has seen, before it is put into a report."""

from dataclasses import dataclass
from typing import NamedTuple


class Fault(NamedTuple):
    """What makes one way to write the code a wrong one.

    mistake: its name, if it has one. line: what was seen.
    doubt: the word for `Report.unjudged`, if this way fits as well as a right one. There is none
        where the fault can do no harm. why_unjudged: if that is not because its term is small.
    """

    mistake: str
    doubt: str
    line: str = ""
    why_unjudged: str = ""


Faults = tuple[Fault, ...]


@dataclass(frozen=True)
class Finding:
    """On one part of the code: that it is wrong, that it was not judged, or what it is."""

    lines: list[str]
    verdict: str = ""  # if it is wrong
    mistakes: tuple[str, ...] = ()
    unjudged: tuple[str, ...] = ()

    @property
    def wrong(self) -> bool:
        return bool(self.verdict)


def finding_of(fault: Fault) -> Finding:
    names = (fault.mistake,) if fault.mistake else ()
    return Finding([fault.line] if fault.line else [], "the step is wrong", names)
