"""What a panel's labels mean: states, sets of states, direct moves and exact entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, check_choice, listing, show, warn
from ...core.remedies import Option
from ...inputs.histories.panel_deaths import SAME_AGE
from ...inputs.histories.person_columns import encode, listed
from ...inputs.histories.visits import Visits
from ...inputs.state_labels import means_death
from ..checks.record import Move


@dataclass(frozen=True)
class States:
    """The states, with the `live` ones first, and the direct moves between their codes.

    `members` and `is_exact` run over the panel's labels as `encode` numbers them, and then over
    an empty cell, which stands for any state. `code` is -1 where a label is not one state.
    """

    labels: list[Any]
    live: int
    moves: list[tuple[int, int]]
    code: np.ndarray
    members: np.ndarray
    is_exact: np.ndarray

    @classmethod
    def of(
        cls,
        found: list[Any],
        labels: list[Any],
        moves: list[Move],
        sets: dict[Any, Any],
        exact: Any,
    ) -> "States":
        """Say what each label that is `found` in a panel means."""
        live = labels[: len({origin for origin, _ in moves})]
        members = np.ones((len(found) + 1, len(labels)), bool)
        for at, label in enumerate(found):
            own = [label] if label not in sets else sets[label] or live
            members[at] = [state in own for state in labels]
        code = np.array([labels.index(label) if label in labels else -1 for label in found] + [-1])
        is_exact = members[:, : len(live)].sum(axis=1) == 0
        if exact is not None:
            is_exact = np.array([label in exact for label in found] + [False])
        pairs = sorted((labels.index(one), labels.index(other)) for one, other in moves)
        return cls(labels, len(live), pairs, code, members, is_exact)

    @property
    def exact(self) -> np.ndarray:
        """Mark the states whose entries are recorded at their exact age."""
        return self.members[self.is_exact].any(axis=0)

    def named(self, move: tuple[int, int]) -> Move:
        """Give a move in the user's labels."""
        return self.labels[move[0]], self.labels[move[1]]


def find_label(label: Any, known: list[Any]) -> Any:
    """Give a label as the panel spells it, so that "1" finds 1. An unknown one stays as it is."""
    same = [other for other in known if other == label or str(other) == str(label)]
    return same[0] if same else label


def read_moves(moves: Any, option: str = "moves") -> list[Move]:
    """Check the form of a list of moves."""
    pairs = [listed(move) for move in listed(moves)]
    if not pairs or any(len(pair) != 2 or pair[0] == pair[1] for pair in pairs):
        raise InputError(
            f"{show(moves)} are no moves.",
            "{} must list pairs of different states, origin first, such as ('healthy', 'ill').",
            Option(option),
        )
    return list(dict.fromkeys((origin, destination) for origin, destination in pairs))


def read_sets(visits: Visits, sets: Any, moves: list[Move] | None) -> dict[Any, Any]:
    """Give the labels that stand for several states, with None for all the live ones."""
    if not isinstance(sets, Mapping | None):
        raise InputError(
            f"The sets are given as {show(sets)}.",
            "Map each label to the states it may be, as in {sets}.",
            sets={99: [1, 2]},
        )
    found = encode(visits.rows["state"])[1]
    result: dict[Any, Any] = {}
    for label, members in (sets or {}).items():
        result[find_label(label, found)] = [find_label(s, found) for s in listed(members)]
    for label in visits.unknown_live_states(moves and [state for move in moves for state in move]):
        result.setdefault(label, None)
    return result


def resolve_states(
    panel: pd.DataFrame,
    counts: np.ndarray,
    moves: list[Move] | None,
    sets: dict[Any, Any],
    exact: Any,
) -> States:
    """Settle the states and moves of a sorted panel, of which `counts` marks the rows in use."""
    codes, found = encode(panel["state"])
    in_moves = {str(state) for move in moves or () for state in move}
    in_use = [x for at, x in enumerate(found) if str(x) in in_moves or at in codes[counts]]
    seen = [label for label in in_use if label not in sets]
    hidden = [s for members in sets.values() for s in members or () if s not in seen]
    known = list(dict.fromkeys(seen + hidden))
    by_default = moves is None
    if moves is None:
        moves = _moves_seen(panel, np.where(counts, codes, -1), found, seen)
    moves = [(find_label(one, known), find_label(other, known)) for one, other in moves]
    moves = list(dict.fromkeys(moves))
    _check_states(moves, known, sets, by_default)

    origins = {origin for origin, _ in moves}
    live = [state for state in known if state in origins]
    labels = live + [state for state in known if state not in origins]
    if exact is not None:
        exact = [find_label(label, found) for label in listed(exact)]
        for label in exact:
            check_choice("state with exact entries:", label, found)
    if by_default:
        warn(
            "The direct moves are taken to be those seen between consecutive visits. Some may have "
            "gone through another state unseen.",
            "Pass {moves} to confirm the list, or correct it.",
            moves=moves,
        )
    return States.of(found, labels, moves, sets, exact)


def _moves_seen(
    panel: pd.DataFrame, codes: np.ndarray, found: list[Any], seen: list[Any]
) -> list[Move]:
    single = np.isin(codes, [found.index(label) for label in seen])
    codes, ids, age = codes[single], panel["id"].to_numpy()[single], panel["age"].to_numpy()[single]
    changes = (ids[1:] == ids[:-1]) & (np.diff(codes) != 0) & (np.diff(age) > SAME_AGE)
    pairs = np.unique(np.column_stack([codes[:-1], codes[1:]])[changes], axis=0)
    # A row after a death is a fault, which is reported with its id later, and no move.
    moves = [(found[i], found[j]) for i, j in pairs if not means_death(found[i])]
    if not moves:
        raise InputError(
            "Nobody in the panel is seen in two different states, so there is nothing to fit.",
            "Check its ids and states.",
        )
    return moves


def _check_states(
    moves: list[Move], known: list[Any], sets: dict[Any, Any], by_default: bool
) -> None:
    in_moves = list(dict.fromkeys(state for move in moves for state in move))
    for label, members in sets.items():
        if label in in_moves or label in known or members == []:
            raise InputError(
                f"The set {show(label)} must stand for some states, and not be a state itself.",
                "Give the set a label of its own in the panel.",
            )
    for state in in_moves:
        check_choice("state in a move:", state, known)
    for state in known:
        if state not in in_moves:
            cause = "nobody is seen to enter or leave it" if by_default else "no move has it"
            raise InputError(
                f"The panel or a set has the state {show(state)}, but {cause}.",
                "If it is a state, list its moves in {moves}. If it stands for one of several, "
                "pass {sets} with those among {}. If it means that nothing is known, pass "
                "{censored}.",
                listing(in_moves),
                sets={state: ...},
                censored=state,
            )
