"""The one split of the runs into training, validation and test."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self
from zlib import crc32

import numpy as np

from hpc_scdc.decisions import decided
from hpc_scdc.errors import InputError
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.study.method import HoldoutSettings

TRAIN, VALIDATION, TEST = "train", "validation", "test"
_STRATA = 10
_FEWEST_TRAINING_BLOCKS = 4  # With fewer, a fit that leaves one out has nothing to learn from.
_FEWEST_HELD_OUT = 2  # Blocks that a side must expect of a best level, to be given any.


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
    """Each run's block, numbered from 0. Equal ids share one. Whole numbers go by value, so absent runs shift none."""
    if size == 1:
        numbers: dict[str, int] = {}
        return np.array([numbers.setdefault(run, len(numbers)) for run in ids], dtype=np.int64)
    if not all(run.isdecimal() for run in ids):
        raise InputError(
            f"holdout.block = {size} needs whole-number ids, and {next(r for r in ids if not r.isdecimal())!r} "
            "is not one. Renumber the runs, or set holdout.block = 1."
        )
    return np.unique([int(run) // size for run in ids], return_inverse=True)[1]


def split_runs(
    ids: Sequence[str],
    holdout: HoldoutSettings,
    seed: int,
    observed: int | None = None,
    earlier: Mapping[str, str] | None = None,
    dear: Mapping[str, np.ndarray] | None = None,
) -> Split:
    """Each block's side follows from its own id and the `seed`, so that adding a run moves no other.

    The block of run index `observed` is never seen. Runs in `earlier` keep the side that it names.
    `dear` marks (run,) those that have each quantity at a fidelity's best level.
    """
    blocks, earlier = run_blocks(ids, holdout.block), earlier or {}
    draws = np.empty(blocks.max() + 1)
    draws[blocks] = [_uniform(run, holdout.block, seed) for run in ids]
    sides = np.select([draws < holdout.test, draws >= 1 - holdout.validation], [TEST, VALIDATION], TRAIN).astype(object)
    for block, run in zip(blocks, ids, strict=True):
        sides[block] = earlier.get(run, sides[block])
    if (unseen := None if observed is None else blocks[observed]) is not None:
        sides[unseen] = TEST if holdout.test else "unused"
    spared = np.zeros(len(sides), bool)
    for name, present in (dear or {}).items():
        own = np.unique(blocks[present & (blocks != unseen)])
        spared[_spare(sides, draws, own, holdout, name)] = True
    _mend_few(sides, draws, holdout, unseen, spared)
    if (count := (sides == TRAIN).sum()) < _FEWEST_TRAINING_BLOCKS:
        raise InputError(
            f"{len(ids)} runs in blocks of {holdout.block} leave {count} blocks to train on, and at least "
            f"{_FEWEST_TRAINING_BLOCKS} are needed. Add runs, or lower holdout.block, .validation or .test."
        )
    train, validation, test = (np.flatnonzero(sides[blocks] == side) for side in (TRAIN, VALIDATION, TEST))
    return Split(train, validation, test, blocks)


def _spare(sides: np.ndarray, draws: np.ndarray, own: np.ndarray, holdout: HoldoutSettings, name: str) -> np.ndarray:
    """Train on all of a best level's blocks `own` if they are few, and return those that must stay so.

    A score from one run or none says nothing, while each is a large part of all that is known of the level.
    """
    if 2 * len(own) > len(sides):
        return own[:0]
    shares = {TEST: holdout.test, VALIDATION: holdout.validation}
    closed = [side for side, share in shares.items() if 0 < share * len(own) < _FEWEST_HELD_OUT]
    sides[own[np.isin(sides[own], closed)]] = TRAIN
    for block in own[np.argsort(np.abs(draws[own] - 0.5))]:
        if (sides[own] == TRAIN).sum() < _FEWEST_TRAINING_BLOCKS:
            sides[block] = TRAIN
    if closed:
        decided(f"split of {name}", f"no run is held out for {' or '.join(closed)}", f"it has only {len(own)}")
    return own if closed else own[:0]


def _mend_few(
    sides: np.ndarray, draws: np.ndarray, holdout: HoldoutSettings, unseen: int | None, spared: np.ndarray
) -> None:
    """Among a handful of blocks, chance may leave a side with too few. Only then is a block moved."""
    for side, share, order in ((TEST, holdout.test, draws), (VALIDATION, holdout.validation, -draws)):
        if share and side not in sides and TRAIN in sides[~spared]:
            sides[np.where((sides == TRAIN) & ~spared, order, np.inf).argmin()] = side
    for block in np.argsort(np.abs(draws - 0.5)):
        if (sides == TRAIN).sum() >= _FEWEST_TRAINING_BLOCKS:
            break
        if block != unseen and (sides == sides[block]).sum() > 1:
            sides[block] = TRAIN


def _uniform(run: str, block: int, seed: int) -> float:
    """A number that is uniform on [0, 1), the same for all runs of a block.

    It is stratified: ten blocks that are numbered in a row get one number in each tenth. So numbered runs are split in
    the shares that were asked for, and runs with other names nearly so.
    """
    before, digits, after = re.fullmatch(r"(.*?)(\d{0,18})(\D*)", run, re.DOTALL).groups()  # type: ignore[union-attr]
    group, place = divmod(int(digits or 0) // block, _STRATA)
    rng = generator(seed, Purpose.SPLIT, crc32(f"{before} {after}".encode(errors="replace")), group)
    return float((rng.permutation(_STRATA)[place] + rng.random()) / _STRATA)
