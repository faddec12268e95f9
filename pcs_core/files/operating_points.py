"""What a file holds: a list of operating points, each with its own points, labels and p."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import FloatArray
from pcs_core.constellation import Constellation, have_same_rows

Place = dict[str, float]  # snr_db, or sigma1 and sigma2; it is empty if the file names none
At = int | Mapping[str, float] | None


class StoredPoint(NamedTuple):
    """A file of probabilities alone has no constellation, and one of points alone has no p."""

    place: Place
    constellation: Constellation | None
    p: FloatArray | None


@dataclass(frozen=True)
class Sweep:
    """A plain file is a sweep of one point.

    note: how the file was read. channel: the constraint, eta_ratio and follows of saved results.
    """

    points: list[StoredPoint]
    note: str
    channel: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def places(self) -> list[Place]:
        return [it.place for it in self.points if it.place]

    def without_p(self) -> "Sweep":
        return replace(self, points=[it._replace(p=None) for it in self.points])

    @cached_property
    def _is_constant(self) -> bool:
        return _all_alike(self.points)

    @cached_property
    def _settings(self) -> dict[str, FloatArray]:
        return {key: np.array([it[key] for it in self.places]) for key in self.points[0].place}

    def select(self, at: At) -> StoredPoint:
        """Return the point at a position or a place. If all are alike, any place will do."""
        if at is not None and not isinstance(at, Mapping):
            last = len(self.points) - 1 if self.places else np.inf
            return self.points[check.count("at", at, 0, last) % len(self.points)]
        if self._is_constant:
            return self.points[0]
        is_near = np.ones(len(self.points), dtype=bool)
        for key, value in (at or {}).items():  # a file may hold its settings in float32
            wanted = check.real(f"at[{key!r}]", value)
            is_near &= np.isclose(self._settings.get(key, np.nan), wanted, rtol=1e-7, atol=1e-12)
        found = [self.points[k] for k in np.flatnonzero(is_near)]
        if not found or not _all_alike(found):
            raise ValueError(
                f"it holds a sweep of {len(self.points)} distributions ({span_of(self.places)}), "
                "so p is ambiguous; ask for one of its operating points, in Python with "
                "at={'snr_db': ...}"
            )
        return found[0]


def _all_alike(points: list[StoredPoint]) -> bool:
    _, constellation, p = points[0]
    return all(
        np.array_equal(np.asarray(it.p), np.asarray(p))
        and have_same_rows(it.constellation, constellation)
        for it in points[1:]
    )


def span_of(places: list[Place]) -> str:
    """Return words such as "snr_db 6 to 10"."""
    spans = []
    for key in places[0]:
        values = [it[key] for it in places]
        lowest, highest = min(values), max(values)
        spans.append(f"{key} {lowest:g}" + (f" to {highest:g}" if highest > lowest else ""))
    return ", ".join(spans)
