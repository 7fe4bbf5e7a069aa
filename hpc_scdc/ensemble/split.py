"""The one split of the runs into training, validation and test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.study.method import HoldoutSettings

_FEWEST_TRAINING_BLOCKS = 4  # With fewer, a fit that leaves one out has nothing to learn from.


@dataclass(frozen=True)
class Split:
    """Indices into the ensemble, ascending, and the block of every run."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    blocks: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        """The runs that anything may be fitted to or tuned on."""
        return np.sort(np.concatenate([self.train, self.validation]))

    def among(self, present: np.ndarray, name: str) -> "Split":
        """With just the runs that have the quantity `name`, as `present` (run,) marks them."""
        train, validation, test = (part[present[part]] for part in (self.train, self.validation, self.test))
        if (count := len(np.unique(self.blocks[train]))) < _FEWEST_TRAINING_BLOCKS:
            raise InputError(
                f"{name}: only {present.sum()} runs have it, which leaves {count} blocks to train on, and at least "
                f"{_FEWEST_TRAINING_BLOCKS} are needed. "
                "Check the ids in its files, add runs, or leave the quantity out."
            )
        return Split(train, validation, test, self.blocks)

    def to_json(self) -> dict[str, list[int]]:
        return {name: indices.tolist() for name, indices in vars(self).items()}

    @classmethod
    def from_json(cls, content: dict[str, list[int]]) -> Self:
        return cls(**{name: np.array(indices, dtype=np.int64) for name, indices in content.items()})


def run_blocks(ids: Sequence[str], size: int) -> np.ndarray:
    """Each run's block, numbered from 0. Whole-number ids go by value, so absent runs shift no block."""
    if size == 1:
        return np.arange(len(ids))
    if not all(run.isdecimal() for run in ids):
        raise InputError(
            f"holdout.block = {size} needs whole-number ids, and {next(r for r in ids if not r.isdecimal())!r} "
            "is not one. Renumber the runs, or set holdout.block = 1."
        )
    return np.unique([int(run) // size for run in ids], return_inverse=True)[1]


def split_runs(ids: Sequence[str], holdout: HoldoutSettings, seed: int, observed: int | None = None) -> Split:
    """Shuffle the blocks by `seed` and deal them out. The block of run index `observed` is never seen."""
    blocks = run_blocks(ids, holdout.block)
    order = generator(seed, Purpose.SPLIT).permutation(blocks.max() + 1)
    tests, validations = (
        max(1, int(share * len(order) + 1e-9)) if share else 0 for share in (holdout.test, holdout.validation)
    )
    if observed is not None and blocks[observed] not in order[:tests]:
        # It takes the last test block's place, so the shares stay as asked.
        place = int(np.flatnonzero(order == blocks[observed])[0])
        order[[max(tests - 1, 0), place]] = order[[place, max(tests - 1, 0)]]
    first = max(tests, observed is not None)
    parts = (order[first + validations :], order[first : first + validations], order[:tests])
    if len(parts[0]) < _FEWEST_TRAINING_BLOCKS:
        raise InputError(
            f"{len(ids)} runs in blocks of {holdout.block} leave {len(parts[0])} blocks to train on, and at least "
            f"{_FEWEST_TRAINING_BLOCKS} are needed. Add runs, or lower holdout.block, .validation or .test."
        )
    train, validation, test = (np.flatnonzero(np.isin(blocks, part)) for part in parts)
    return Split(train, validation, test, blocks)
