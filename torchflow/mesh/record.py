"""What a run keeps of its legs: a little for a warm start, and more for a backward pass."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from torchflow.mesh.itinerary import Itinerary, Stay
from torchflow.mesh.leg import Leg
from torchflow.mesh.rare.resolving import Hint

KEPT = 1 << 24  # values, past which legs are dropped, and marched again when they are needed
_ARRAYS = 12  # of the size of its values, that a leg holds with its operator


class Record(NamedTuple):
    stay: Stay | None
    hint: Hint | None  # of a leap
    leg: Leg | None
    size: int  # of all the legs so far


def light(leg: Leg) -> Leg:
    """With only what a backward pass needs."""
    return replace(leg, ahead=None, integrals={}, outputs=[])


def size_of(leg: Leg) -> int:
    return _ARRAYS * leg.start.field.values.numel() + sum(step.held for step in leg.steps)


def recorded(legs: Iterable[Leg], before: Sequence[Record], whole: bool) -> tuple[Record, ...]:
    """Of `legs` that follow those `before`. They are kept `whole` if that is asked for."""
    size, records = before[-1].size if before else 0, []
    for leg in legs:
        size += size_of(leg)
        if size > KEPT // 2:  # its steps only save work, which the legs to come need the room for
            size, leg = size - size_of(leg) + size_of(bare := replace(leg, steps=[])), bare
        kept = whole and size <= KEPT and not leg.leap
        records.append(
            Record(
                leg.stay, leg.leap.hint if leg.leap else None, light(leg) if kept else None, size
            )
        )
    return tuple(records)


def itinerary_of(records: Sequence[Record]) -> Itinerary | None:
    hint = next((record.hint for record in records if record.hint), None)
    stays = tuple(record.stay for record in records if record.stay)
    return Itinerary(stays, hint) if stays or hint else None


def whole_legs(records: Sequence[Record], start: float, end: float) -> list[Leg]:
    """The legs of one unbroken march from the time `start` to `end`; or none."""
    legs, t = [], start
    for leg in (record.leg for record in records):
        if leg is None or leg.start.field.t != t:
            break
        legs.append(leg)
        if abs((t := leg.end) - start) >= abs(end - start):
            return legs
    return []
