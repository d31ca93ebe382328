"""What a run keeps of its legs: a little for a warm start, and more for a backward pass."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchflow.mesh.itinerary import Itinerary, Stay
from torchflow.mesh.leg import Leg, MeshState
from torchflow.mesh.rare.resolving import Hint

KEPT = 1 << 24  # values, past which legs are dropped, and marched again when they are needed
_ARRAYS = 12  # of the size of its values, that a leg holds with its operator


class Record(NamedTuple):
    stay: Stay | None
    hint: Hint | None  # of a leap
    leg: Leg | None
    after: Tensor | None  # with the leg: the values that the march has gone on with
    size: int  # of all the legs so far


def light(leg: Leg) -> Leg:
    """With only what a backward pass needs."""
    return replace(leg, ahead=None, integrals={}, outputs=[])


def size_of(leg: Leg) -> int:
    return _ARRAYS * leg.start.field.values.numel() + sum(step.held for step in leg.steps)


def recorded(
    legs: Sequence[Leg], last: MeshState, before: Sequence[Record], whole: bool
) -> tuple[Record, ...]:
    """Of the `legs` that have led to the `last` state, and follow those `before`. They are kept
    `whole` if that is asked for."""
    size, records = before[-1].size if before else 0, []
    for leg, after in zip(legs, [*(leg.start for leg in legs[1:]), last]):
        size += size_of(leg)
        if size > KEPT // 2:  # its steps only save work, which the legs to come need the room for
            size, leg = size - size_of(leg) + size_of(bare := replace(leg, steps=[])), bare
        record = Record(leg.stay, leg.leap.hint if leg.leap else None, None, None, size)
        kept = whole and size <= KEPT and not leg.leap
        records.append(
            record._replace(leg=light(leg), after=after.field.values) if kept else record
        )
    return tuple(records)


def itinerary_of(records: Sequence[Record]) -> Itinerary | None:
    hint = next((record.hint for record in records if record.hint), None)
    stays = tuple(record.stay for record in records if record.stay)
    return Itinerary(stays, hint) if stays or hint else None


def whole_legs(records: Sequence[Record], start: float, end: float) -> list[Leg]:
    """The legs of one unbroken march from the time `start` to `end`; or none. A march is
    broken where another engine has stepped, and where its mesh was made again from a train."""
    legs, t, values = list[Leg](), start, None
    for record in records:
        if (leg := record.leg) is None or leg.start.field.t != t:
            break
        if legs and leg.start.field.values is not values:
            break
        legs, values = [*legs, leg], record.after
        if abs((t := leg.end) - start) >= abs(end - start):
            return legs
    return []
