"""A study's prior as plain values."""

from hpc_scdc.errors import InputError
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.study import Study


def stated_prior(study: Study, space: ParameterSpace | None = None) -> Prior:
    """On the ensemble's `space`; by default on the parameters that the study lists."""
    try:
        return Prior.of(space or ParameterSpace.of(study.parameters), study.parameters)
    except InputError as error:
        raise InputError(f"{study.file}: {error}") from None
