"""Which tasks each block runs, so that what several blocks need is computed once and not kept long.

Handing dask the whole graph would do that too. But it would run ahead of a slow writer until the
memory was full, and take minutes to start on a graph of millions of tasks.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph

Key = Any

#: How many blocks' tasks are spelled out at a time.
_ROUND = 128
#: The most results that one block keeps for later ones. A sum over a whole table touches every
#: block's input, and computing those twice is better than holding them all.
_MOST_KEPT = 16


class Tasks(NamedTuple):
    """A graph that gives `keys`, once it has the results of `needs`."""

    graph: dict[Key, Any]
    keys: list[Key]
    needs: list[Key]


class Step(NamedTuple):
    """The work for one block. Afterwards only the results in `held` are needed."""

    number: int
    shared: Tasks
    own: Tasks
    held: set[Key]


def steps(
    graph: HighLevelGraph, numbers: Sequence[int], keys_of: Callable[[int], list[Key]]
) -> Iterator[Step]:
    """Plan the blocks `numbers`, in that order."""
    held: set[Key] = set()
    for start in range(0, len(numbers), _ROUND):
        current, later = numbers[start : start + _ROUND], numbers[start + _ROUND :]
        # The next block and the last stand for all later ones.
        wanted = [keys_of(number) for number in (*current, *later[:1], *later[-1:])]
        plan = _Round(graph, wanted)
        for turn, number in enumerate(current):
            kept = plan.worth_keeping(turn, held)
            shared = plan.tasks(kept, held)
            held = held | set(kept)
            own = plan.tasks(wanted[turn], held)
            held = {key for key in held if plan.last_use.get(key, -1) > turn}
            yield Step(number, shared, own, held)


class _Round:
    """The tasks behind some blocks, each of which has its turn."""

    def __init__(self, graph: HighLevelGraph, wanted: list[list[Key]]) -> None:
        self._wanted = wanted
        every = {key for keys in wanted for key in keys}
        self._graph = dict(graph.cull(every)) if every else {}
        self._inputs = {
            key: [other for other in get_dependencies(self._graph, key) if other in self._graph]
            for key in self._graph
        }
        self._users: dict[Key, list[Key]] = defaultdict(list)
        #: The last turn in which a result is asked for, if nothing is computed twice.
        self.last_use: dict[Key, int] = {}
        seen: set[Key] = set()
        for turn, keys in enumerate(wanted):
            self.last_use |= dict.fromkeys(keys, turn)
            for key in self._behind(keys, seen):
                seen.add(key)
                for other in self._inputs[key]:
                    self._users[other].append(key)
                    self.last_use[other] = turn

    def worth_keeping(self, turn: int, held: set[Key]) -> list[Key]:
        """Choose what a block computes apart, for later blocks to use."""
        wanted = self._wanted[turn]
        needed = self._behind(wanted, held)
        later = [key for key in needed if self.last_use[key] > turn]
        kept = sorted(later, key=lambda key: -len(self._users[key]))[:_MOST_KEPT]
        # What is computed on the way to those must not be computed again for the block itself.
        on_the_way = self._behind(kept, held)
        rest = self._behind(wanted, held | on_the_way)
        asked = {*wanted, *(other for key in rest for other in self._inputs[key])}
        return list({*kept, *(on_the_way & asked)})

    def tasks(self, keys: list[Key], held: set[Key]) -> Tasks:
        own = self._behind(keys, held)
        asked = {*keys, *(other for key in own for other in self._inputs[key])}
        return Tasks({key: self._graph[key] for key in own}, keys, list(asked & held))

    def _behind(self, keys: Iterable[Key], known: Container[Key]) -> set[Key]:
        """Give `keys` and all that they depend on, but for what is `known`."""
        found: set[Key] = set()
        waiting = list(keys)
        while waiting:
            key = waiting.pop()
            if key not in found and key not in known:
                found.add(key)
                waiting += self._inputs[key]
        return found
