"""Physical constants, in metres, years, pascals and kelvins."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.floating[Any]]
"""A map of shape (y, x), kept in single precision, which doubles the speed of the compiled loops."""

GRAVITY = 9.81
ICE_DENSITY = 910.0
SEA_DENSITY = 1028.0
MANTLE_DENSITY = 3300.0
ICE_WEIGHT = ICE_DENSITY * GRAVITY  # Pa m-1
DRAFT = ICE_DENSITY / SEA_DENSITY  # share of floating ice that is under water
OCEAN_AREA = 3.618e14  # m2
