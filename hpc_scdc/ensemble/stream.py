"""Runs read ahead of the work that needs them, through a cache of bounded size."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from hpc_scdc.quantities.map.thinning import Thinning

_BATCHES_AHEAD = 3  # Hides a slow read, at the cost of a few batches' memory.
_THINNED_BYTES = 256 << 20  # A thousand thinned runs.


class RunStream:
    """`read` maps run indices to fields (run, y, x), as `Ensemble.read` does through Dask."""

    def __init__(self, read: Callable[[np.ndarray], np.ndarray], cache_bytes: int = 0) -> None:
        self.read = read
        self._room = cache_bytes
        self._cache: dict[int, np.ndarray] = {}
        self.seconds_waiting = 0.0

    def batches(self, batches: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (indices, fields) for each array of indices, reading the next few meanwhile."""
        ahead: deque[tuple[np.ndarray, Future[np.ndarray]]] = deque()
        with ThreadPoolExecutor(1, "prefetch") as reader:
            for indices in batches:
                ahead.append((indices, reader.submit(self.fetch, indices)))
                if len(ahead) > _BATCHES_AHEAD:
                    yield self._take(*ahead.popleft())
            while ahead:
                yield self._take(*ahead.popleft())

    def _take(self, indices: np.ndarray, fields: Future[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        start = time.perf_counter()
        ready = fields.result()
        self.seconds_waiting += time.perf_counter() - start
        return indices, ready

    def fetch(self, indices: np.ndarray) -> np.ndarray:
        absent = sorted(set(indices.tolist()) - self._cache.keys())
        fresh = dict(zip(absent, self.read(np.array(absent)), strict=True)) if absent else {}
        # Nothing is evicted: every epoch visits every run, so no run is worth more than another.
        for index, field in fresh.items():
            if field.nbytes <= self._room:
                self._cache[index] = field.copy()
                self._room -= field.nbytes
        return np.stack([fresh[i] if i in fresh else self._cache[i] for i in indices.tolist()])


def thinned(read: Callable[[np.ndarray], np.ndarray], thinning: Thinning) -> Callable[[np.ndarray], np.ndarray]:
    """The same runs on a thinned grid. Whole ones are read one at a time, and seldom twice."""

    def fresh(indices: np.ndarray) -> np.ndarray:
        return np.concatenate([thinning(read(run)) for run in indices[:, None]])

    return RunStream(fresh, _THINNED_BYTES).fetch if thinning else read
