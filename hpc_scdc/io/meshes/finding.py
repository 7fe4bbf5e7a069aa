"""Mark the variables of a file that lie on a mesh, by whichever convention it follows."""

from dataclasses import replace

from hpc_scdc.io.gridded.axes import axis_of
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.meshes.conventions import bounds, mpas, ufemism, ugrid

_CONVENTIONS = (ugrid.find, ufemism.find, bounds.find, mpas.find)


def with_meshes(container: Container) -> Container:
    """Reads only the header. The first convention that finds a mesh counts."""
    for find in _CONVENTIONS:
        found = find(container)
        if found.meshes or found.added:
            variables = {name: replace(v, mesh=found.meshes.get(name)) for name, v in container.variables.items()}
            marked = replace(container, variables=variables | {v.name: v for v in found.added})
            layered = {name for name in found.meshes if _is_layered(marked, variables[name])}
            limits = {variable.text("bounds") for variable in variables.values()}
            return replace(marked, no_maps=frozenset(found.no_maps | layered | limits))
    return container


def _is_layered(container: Container, variable: Variable) -> bool:
    """Whether it has several values at one place and time, such as a column of temperatures or a list of neighbours."""
    others = {place for place, size in enumerate(variable.shape) if size > 1}
    others -= {variable.dims.index(variable.mesh.dim)} if variable.mesh else set()
    for role in ("time", "run"):
        others -= {found[0]} if others and (found := axis_of(container, variable, role)) else set()
    return bool(others)
