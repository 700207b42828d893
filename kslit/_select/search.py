"""The one search for a model: stepwise selection by score tests.

A *candidate* is something that may act beside the pair force, such as a field or a chemical. It is
a function that tests itself against the present model, and offers *moves*: to add itself, or to
drop itself. Each round collects the moves of all the candidates and makes the strongest. So the
order of the list decides nothing, and what came in early must earn its place beside what came late.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

MOST_MOVES = 16  # the most moves in one search, which bounds its time
DROP = math.inf  # the strength of a move that drops something, so that it is made first


class Fitted(Protocol):
    @property
    def structure(self) -> Hashable:
        """What the model is made of, whatever the values of its coefficients."""


State = TypeVar("State", bound=Fitted)


@dataclass(frozen=True, eq=False)
class Move(Generic[State]):
    """A change of the model that the data ask for.

    To offer one is cheap, since a score test fits nothing. Only the strongest is made.
    """

    name: Hashable
    strength: float  # of its score
    make: Callable[[], State]  # fits the new model; if that fails a check, it returns the old one


def search(
    state: State,
    candidates: Sequence[Callable[[State], Iterable[Move[State]]]],
    settled: Iterable[Hashable] = (),
) -> State:
    """Make the strongest move until none is left.

    No move is made twice from the same structure, so the search cannot go round in circles.
    `settled` has pairs of a structure and a candidate that need not be asked there.
    """
    tried = set(settled)
    offers: dict[Hashable, list[Move[State]]] = {}  # what each candidate makes of the present model
    for _ in range(MOST_MOVES):
        moves: list[Move[State]] = []
        for candidate in candidates:
            if candidate not in offers and (state.structure, candidate) not in tried:
                offers[candidate] = list(candidate(state))
            moves += [
                m for m in offers.get(candidate, ()) if (state.structure, m.name) not in tried
            ]
            if any(move.strength == DROP for move in moves):  # nothing could be stronger
                break
        if not moves:
            break
        best = max(moves, key=lambda move: move.strength)
        tried.add((state.structure, best.name))
        if (after := best.make()) is not state:
            state = after
            offers.clear()
    return state
