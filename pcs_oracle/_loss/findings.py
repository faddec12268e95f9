"""What a test of a step can find."""

from typing import NamedTuple


class Finding(NamedTuple):
    """Some sentences on what was measured. With neither of the other fields, they only inform.

    mistake: the name of a mistake whose rivals were ruled out.
    unjudged: the word for what could be shown neither right nor wrong. The text then says what
        would settle it.
    """

    text: str
    mistake: str = ""
    unjudged: str = ""
