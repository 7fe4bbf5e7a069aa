"""The ranks that share a step. One process is a world of size one: there is no serial twin."""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np

from hpc_scdc.storage.arrays import Arrays, numbered, pack, unnest, unpack

T = TypeVar("T")
Each = Callable[[Sequence[Arrays]], list[Arrays]]
"""From jobs to their results."""
# Pieces of work: large enough for matrix products to pay, and small in memory. Seeded results depend on both.
RUNS_AT_ONCE, DRAWS_AT_ONCE = 16, 32
_VALUES_AT_ONCE = 2**25
_LARGE_BYTES, _LAYOUT = 1 << 20, "\nlayout"


class World:
    """A world of one. Larger ones override `gather_bytes`, `broadcast_bytes` and `fill`; nothing is pickled."""

    rank = 0
    size = 1
    local_rank = 0
    local_size = 1
    core_sharers = 1
    """How many ranks, this one included, may run on its `cores`."""
    seconds_waiting = 0.0
    seconds_communicating = 0.0

    @cached_property
    def cores(self) -> int:
        """That this process may use, by its affinity and its control group's quota."""
        from dask.system import cpu_count

        return int(cpu_count())

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def gather_bytes(self, content: bytes) -> list[bytes]:
        """Every rank's content, in rank order, on the leader; an empty list elsewhere."""
        return [content]

    def broadcast_bytes(self, content: bytes) -> bytes:
        """The leader's content, on every rank."""
        return content

    def fill(self, buffer: np.ndarray) -> None:
        """Overwrite a vector of bytes with the leader's."""

    def abort(self, exit_code: int) -> NoReturn:
        """End this rank at once, in a way that ends the others."""
        os._exit(exit_code)

    def gather(self, arrays: Mapping[str, np.ndarray]) -> list[Arrays]:
        """Every rank's arrays, on the leader, whose own are not copied."""
        others = self.gather_bytes(b"" if self.leads else pack(arrays))[1:]
        own = {name: np.asarray(each, order="C") for name, each in arrays.items()}
        return [own, *map(unpack, others)] if self.leads else []

    def broadcast(self, arrays: Mapping[str, np.ndarray] | None) -> Arrays:
        """The leader's arrays. No rank copies a large one, so the leader gets its own back."""
        mine = dict(arrays or {}) if self.leads else {}
        large = {name: np.require(each, None, ["C", "W"]) for name, each in mine.items() if each.nbytes > _LARGE_BYTES}
        layout = json.dumps({name: (each.shape, each.dtype.str) for name, each in large.items()})
        small = {name: each for name, each in mine.items() if name not in large}
        found = unpack(self.broadcast_bytes(pack(small | {_LAYOUT: np.frombuffer(layout.encode(), np.uint8)})))
        for name, (shape, dtype) in json.loads(found.pop(_LAYOUT).tobytes()).items():
            found[name] = large[name] if self.leads else np.empty(shape, dtype)
            self.fill(found[name].reshape(-1).view(np.uint8))
        return found

    def exchange(self, mine: Any) -> list[Any]:
        """What each rank gives, as JSON holds it, in rank order and on every rank."""
        gathered = self.gather_bytes(json.dumps(mine).encode())
        return self.decide(lambda: [json.loads(entry) for entry in gathered])

    def decide(self, decision: Callable[[], T]) -> T:
        """Call `decision` on the leader alone, and give every rank its result, as JSON holds it."""
        result: Any = decision() if self.leads else None
        return json.loads(self.broadcast_bytes(json.dumps(result).encode()))

    def any(self, flag: bool) -> bool:
        flags = self.gather_bytes(bytes([flag]))
        return self.decide(lambda: b"\x01" in flags)

    def dealt(self, count: int, start: int = 0) -> range:
        """This rank's pieces in `share`, in the order that it does them."""
        return range(start + self.rank, start + count, self.size)

    def share(self, count: int, work: Callable[[int], Arrays], start: int = 0) -> list[Arrays]:
        """`work(start)` to `work(start + count - 1)`, dealt round the ranks; in order, on the leader."""
        mine = self.dealt(count, start)
        parts = self.gather({f"{i}/{name}": array for i in mine for name, array in work(i).items()})
        results: list[Arrays] = [{} for _ in range(count if self.leads else 0)]
        for part in parts:
            for key, array in part.items():
                index, _, name = key.partition("/")
                results[int(index) - start][name] = array
        return results

    def directed(self, plan: Callable[[Each], T], work: Callable[[Arrays], Arrays]) -> T | None:
        """`plan` runs on the leader alone. Whenever it hands its argument some jobs, the ranks share their `work`."""

        def each(jobs: Sequence[Arrays] | None) -> list[Arrays] | None:
            if (count := self.decide(lambda: None if jobs is None else len(jobs))) is None:
                return None
            shared = self.broadcast(numbered(jobs or ()))
            return self.share(count, lambda number: work(unnest(str(number), shared)))

        result = plan(lambda jobs: each(jobs) or []) if self.leads else None
        while each(None) is not None:
            pass
        return result

    def in_rounds(self, count: int, work: Callable[[int], Arrays], start: int = 0) -> Iterator[list[Arrays]]:
        """`share` from `start` up to `count`, one piece a rank at a time: for large results, or to stop in between."""
        for first in range(start, count, self.size):
            yield self.share(min(self.size, count - first), work, first)

    def joined(self, count: int, work: Callable[[int], Arrays]) -> Arrays:
        """On the leader: the results of `work(0)` to `work(count - 1)`, end to end. A rank sends its own as one."""
        mine = range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))
        return concatenate([part for part in self.gather(concatenate([work(i) for i in mine])) if part])


def concatenate(parts: list[Arrays]) -> Arrays:
    """Each name's arrays, joined along their first axis."""
    return {name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())}


def in_pieces(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def at_once(most: int, shape: tuple[int, ...]) -> int:
    """How many arrays of a shape to take together: fewer than `most` only of maps with over a million cells."""
    return max(1, min(most, _VALUES_AT_ONCE // math.prod(shape)))
