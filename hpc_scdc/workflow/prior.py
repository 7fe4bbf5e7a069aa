"""A study's prior as plain values, and in words."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.io.ids import listing
from hpc_scdc.io.tables.cells import read_cells
from hpc_scdc.io.tables.rows import folded
from hpc_scdc.io.tables.table import read_table, unescaped
from hpc_scdc.parameters.draws import Draws
from hpc_scdc.parameters.joint import Joint
from hpc_scdc.parameters.labels import listed
from hpc_scdc.parameters.prior import Prior, as_call
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.study import Study

# Of the prior. With less, a design of a thousand runs over it would have none within the constraints.
_LEAST_SHARE = 1e-3
_FEWEST_DRAWS = 20  # And two for each column: a covariance needs them.
_WEIGHTS = {"weight", "weights", "log_weight", "log_weights"}


def stated_prior(study: Study, space: ParameterSpace | None = None) -> Prior:
    """On the ensemble's `space`; by default on the parameters that the study lists.

    If it lists none, the prior has its `settings`, but its names cannot be checked.
    """
    space, keys = space or ParameterSpace.of(study.parameters), study.prior
    try:
        joint = Joint.of(keys.correlations, _draws(study, space), keys.constraints)
        prior = Prior.of(space, study.parameters, joint)
        if len(space):
            joint.refuse_unsuited(space)
            _refuse_empty(prior)
        return prior
    except InputError as error:
        raise InputError(f"{study.file}: {error}") from None


def prior_lines(prior: Prior) -> list[str]:
    """A line for each parameter, and then what ties them together."""
    lines, joint, width = [], prior.joint, max(map(len, prior.space.names), default=0)
    for place, p in enumerate(prior.space.parameters):
        if p.choices:
            chances = zip(p.choices, prior.chances(place), strict=True)
            text = "one of " + ", ".join(f"{listed([label])} ({chance:.0%})" for label, chance in chances)
        else:
            shape = "as the draws" if p.name in joint.drawn else "log-uniform" if p.scale == "log" else "uniform"
            text = (
                f"{p.min:11.6g} to {p.max:<11.6g} {as_call(prior.stated[p.name]) if p.name in prior.stated else shape}"
            )
            if p.name in (*prior.stated, *joint.reshaped):
                # Where the mass lies shows a keyword that was misunderstood.
                low, high = p.from_unit(prior.marginals[place].from_quantiles(np.array([0.05, 0.95])))
                cut = " within the constraints" * (p.name in joint.reshaped and p.name not in joint.drawn)
                text += f"{cut}, 90 % from {low:.4g} to {high:.4g}"
        lines.append(f"{p.name:{width}}  {text} {p.units}".rstrip())
    lines += [f"{first} and {second} have a correlation of {value:g}" for first, second, value in joint.correlations]
    return lines + [f"{each['subject']}: {each['choice']} ({each['evidence']})" for each in prior.decisions()]


def _draws(study: Study, space: ParameterSpace) -> Draws | None:
    if (source := study.prior.draws) is None:
        return None
    if (path := study.resolve(source)).resolve().parent == study.calibration_folder.resolve():
        raise InputError(
            f"`prior.draws` is this calibration's own result, {source}, which it would replace. Give this one "
            "another calibration.name."
        )
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the table in it, such as posterior.csv.")
        return _read_draws(path, source, content_digest(path), space)
    except InputError as error:
        raise InputError(f"`prior.draws`: {error}") from None


@lru_cache(maxsize=8)  # Every step's plan asks for the prior, and the draws keep the density that is fitted to them.
def _read_draws(path: Path, source: str, digest: str, space: ParameterSpace) -> Draws:
    titles = [unescaped(cell) for cell in read_cells(path, names=space.names).header.cells if cell]
    if not len(space):
        return Draws((), np.empty((0, 0)), source, digest)
    meant = {title: _meant(title, space) for title in titles}
    own = ParameterSpace(tuple(each for each in space.parameters if each.name in meant.values()))
    ignored = tuple(title for title, name in meant.items() if name is None)
    if not len(own):
        raise InputError(
            f"{path} has the columns {listing(titles)}, and none is a parameter. Name them as the study does: "
            f"{listing(space.names)}."
        )
    if weights := [title for title in ignored if folded(title) in _WEIGHTS]:
        raise InputError(
            f"{path} has a column '{weights[0]}', but its rows would count equally. Resample them by their weights, "
            "and remove that column."
        )
    table = read_table(path, own.names, choices=own.choices, first_id=0)
    table.refuse_outside(own, "Widen its range under [parameters] and add runs there, or remove such rows.")
    unit = own.to_unit(table.values).clip(0, 1)
    continuous = [place for place, each in enumerate(own.parameters) if not each.choices]
    count = len(np.unique(unit, axis=0)) if continuous else len(unit)
    if count < (fewest := _FEWEST_DRAWS + 2 * len(own)):
        raise InputError(f"{path} has only {count} different draws, too few for a density. Give {fewest} or more.")
    for place in continuous:
        if not np.ptp(unit[:, place]):
            raise InputError(f"{path}: {own.names[place]} is the same in every draw. Remove that column.")
    return Draws(own.parameters, unit, source, digest, ignored)


def _meant(title: str, space: ParameterSpace) -> str | None:
    """The parameter that a column stands for. As in the table of runs, the letter case need not be the same."""
    return title if title in space.names else next((n for n in space.names if folded(n) == folded(title)), None)


def _refuse_empty(prior: Prior) -> None:
    if not (constraints := prior.joint.constraints) or prior.share >= _LEAST_SHARE:
        return
    alone = (replace(prior, joint=replace(prior.joint, constraints=(each,))) for each in constraints)
    worst = prior if len(constraints) == 1 else next((each for each in alone if each.share < _LEAST_SHARE), prior)
    texts = [repr(each.text) for each in worst.joint.constraints]
    raise InputError(
        f"`prior.constraints`: {' and '.join(texts)} {'leaves' if len(texts) == 1 else 'together leave'} "
        f"{f'only {100 * worst.share:.2g} %' if worst.share else 'nothing'} of the prior, and {100 * _LEAST_SHARE:g} % "
        "is the least. Check the signs and units, or narrow the ranges under [parameters] to what is meant."
    )
