"""Random numbers that belong to a purpose and an index, never to a rank or to the order of work."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """The numbers are part of every seeded result: add new ones, and never change one."""

    SPLIT = 1
    BASIS = 2
    INITIAL_WEIGHTS = 3
    EPOCH = 4
    TRAINING_SAMPLE = 5
    HELD_OUT_LOSS = 6
    SPREAD = 7
    EVALUATION = 8
    EMULATION = 9
    LINEAR_PATH = 10
    PAIRS = 11
    SIAMESE = 12
    PROPOSALS = 13
    PROPOSAL_FIT = 14
    SCORING = 15
    POSTERIOR = 17
    FIT = 18
    VALIDATION = 19
    PROJECTION = 20
    TEMPERING = 21
    FILTERS = 22
    REFERENCE = 23
    PREDICTION = 24
    SENSITIVITY = 25
    MISFIT = 26
    SELF_CHECK = 27
    HISTORY_MATCHING = 28
    OCEAN = 29
    CHANCE = 30
    WAVES = 31
    EXPORT = 40


def generator(seed: int, stream: Purpose, *index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *index)))
