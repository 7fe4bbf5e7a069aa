"""Outlines for cells of which a file gives only the centres. An MPAS mesh is the Voronoi diagram of its centres."""

from functools import lru_cache

import numpy as np

from hpc_scdc.io.meshes.cells import Polygons

_USUAL_CORNERS = 8


def with_outlines(centres: Polygons) -> Polygons:
    outlines = _outlines(np.column_stack([centres.x, centres.y]).astype(float).tobytes())
    return Polygons.of_outlines(outlines[..., 0], outlines[..., 1], centres.units)


@lru_cache(maxsize=1)  # Runs mostly share their mesh.
def _outlines(packed: bytes) -> np.ndarray:
    """(cell, corner, 2)"""
    from scipy.spatial import Delaunay, QhullError

    from hpc_scdc.io.meshes.clipping import voronoi_cells

    centres = np.frombuffer(packed).reshape(-1, 2).copy()
    try:
        starts, others = Delaunay(centres - centres.mean(axis=0)).vertex_neighbor_vertices
    except QhullError:
        raise ValueError("the cells' centres lie on one line") from None
    counts = np.diff(starts)
    if not counts.all():
        raise ValueError("two cells have the same centre")
    owners = np.repeat(np.arange(len(centres)), counts)
    distances = np.hypot(*(centres[others] - centres[owners]).T)
    # The third nearest neighbour lies across the longer side of an oblong cell, and never across a bay.
    spacings = distances[np.lexsort((distances, owners))][starts[:-1] + np.minimum(counts, 3) - 1]
    outlines = np.empty((len(centres), _USUAL_CORNERS, 2))
    if (most := voronoi_cells(centres, starts, others, spacings, outlines)) > _USUAL_CORNERS:
        voronoi_cells(centres, starts, others, spacings, outlines := np.empty((len(centres), most, 2)))
    return outlines
