"""The ranks that share a step. One process is a world of size one: there is no serial twin."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np

from hpc_scdc.arrays import Arrays, by_number, concatenate, numbered
from hpc_scdc.storage.arrays import pack, unpack
from hpc_scdc.workers import Workers

T = TypeVar("T")
_LARGE_BYTES, _LAYOUT = 1 << 20, "\nlayout"


class World(Workers):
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

    @cached_property
    def idle_cores(self) -> Callable[[], AbstractContextManager[None]]:
        """Lends the leader the cores of the ranks that wait for it. `devices.claim` sets it."""
        return nullcontext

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
        parts = self.gather({f"{i - start}/{name}": array for i in mine for name, array in work(i).items()})
        return by_number({key: each for part in parts for key, each in part.items()}, count if self.leads else 0)

    def run(self, work: Callable[[int], Arrays], count: int) -> list[Arrays]:
        """As `share`, with the results on every rank. A lone piece may use the cores of the ranks that wait."""
        with self.idle_cores() if count == 1 else nullcontext():
            return self.for_all(self.share(count, work), count)

    def for_all(self, results: list[Arrays], count: int) -> list[Arrays]:
        """The leader's `count` results, on every rank."""
        return by_number(self.broadcast(numbered(results)), count) if self.size > 1 else results

    def in_rounds(self, count: int, work: Callable[[int], Arrays], start: int = 0) -> Iterator[list[Arrays]]:
        """`share` from `start` up to `count`, one piece a rank at a time: for large results, or to stop in between."""
        for first in range(start, count, self.size):
            yield self.share(min(self.size, count - first), work, first)

    def joined(self, count: int, work: Callable[[int], Arrays]) -> Arrays:
        """On the leader: the results of `work(0)` to `work(count - 1)`, end to end. A rank sends its own as one."""
        mine = range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))
        return concatenate([part for part in self.gather(concatenate([work(i) for i in mine])) if part])
