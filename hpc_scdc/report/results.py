"""All that a report is made from. A part is None until its step has finished."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from hpc_scdc.diagnostics.posterior import contraction
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.members import REGION, Labels, Member
from hpc_scdc.report.zeros import Zeros, zeros_of
from hpc_scdc.study.derived import MODES

Json = dict[str, Any]
_TIMES_SHOWN = 4
_NUMBER = re.compile(r"-?[\d.]+")


@dataclass(frozen=True)
class Step:
    name: str
    state: str
    """"new", "done", "stale", "running", "stopped" or "skipped"."""
    reason: str
    record: Json | None
    """The settings, versions and times of its last attempt."""

    @property
    def has_results(self) -> bool:
        return self.state in ("done", "stale") and bool(self.record and self.record["done"])


@dataclass(frozen=True)
class MapFile:
    about: Json
    """The map's `variable`, `units`, `transform` and, if it is, `signed`."""
    fields: xr.Dataset

    @property
    def name(self) -> str:
        """Without the labels of its controls."""
        return str(self.about["variable"]).removesuffix(
            " ".join(["", *map(str, self.about.get("labels", {}).values())])
        )

    @property
    def setting(self) -> str:
        """The labels of its controls."""
        return labels_in_words(self.about.get("labels", {}))

    @property
    def in_time(self) -> bool:
        return "time" in self.fields.dims

    @property
    def signed(self) -> bool:
        return bool(self.about.get("signed"))

    def holds(self, name: str) -> bool:
        """Scenarios share a file, so what only the observed one has is there for the others too, as NaN."""
        return name in self.fields and bool(self.fields[name].notnull().any())

    @property
    def zeros(self) -> Zeros:
        return zeros_of(self.about)

    @property
    def has_zeros(self) -> bool:
        """Of a calibration's map: whether any draw leaves a cell empty."""
        return not self.signed and bool((self.fields["ice_probability"] < 1).any())


def labels_in_words(labels: Labels) -> str:
    """A bare number says nothing without its axis: "rcp45", but "region 3"."""
    return " ".join(f"{axis} {each}" if _NUMBER.fullmatch(str(each)) else str(each) for axis, each in labels.items())


def member_in_words(member: Member) -> str:
    """Such as "mass rcp45", or "mass (region 3)"."""
    has_number = any(_NUMBER.fullmatch(str(each)) for each in member.labels.values())
    labels = labels_in_words(member.labels)
    return f"{member.name} ({labels})" if has_number else f"{member.name} {labels}".strip()


def observed_quantities(summary: Json) -> Json:
    """Each one's `observation` and `fit`, by name. The first release stored one, at the top."""
    return summary.get("quantities") or {summary["observation"].get("variable", ""): summary}


def scored_quantities(scores: Json) -> Json:
    """Each one's scores, by name. The first release stored one, at the top."""
    return scores.get("quantities") or {scores["variable"]: scores}


def titled_forecasts(summary: Json) -> Json:
    """Each one's figures by its member's name, with that as its `variable`, and a `title` for the reader."""
    members = summary.get("members", {})
    return {
        name: about | {"variable": name, "title": member_in_words(Member(**members.get(name, {"name": name})))}
        for name, about in summary.get("forecasts", {}).items()
    }


def emulated_maps(emulator: Json) -> Json:
    """Each map's entry in `emulator.json`, by name."""
    return {entry["variable"]: entry for entry in (emulator, *emulator.get("others", ())) if "grid" in entry}


@dataclass(frozen=True)
class Calibration:
    summary: Json
    prior: Prior
    draws: np.ndarray
    """(draw, parameter) in the unit cube."""
    stages: list[tuple[np.ndarray, np.ndarray]]
    """Each stage's particles in the unit cube, and their weights."""
    maps: dict[str, MapFile]
    predictions: xr.Dataset | None = None
    failed: np.ndarray | None = None
    """(row, parameter) in the unit cube: the rows that have no run, or one that lacks a quantity."""

    @cached_property
    def quantities(self) -> Json:
        return observed_quantities(self.summary)

    @cached_property
    def observations(self) -> Json:
        return {name: each["observation"] for name, each in self.quantities.items()}

    @property
    def observed(self) -> list[str]:
        """What the user observed: a map in time counts once, and so do the regions of a quantity."""
        return list(self.summary.get("taught_by") or self.observations)

    @cached_property
    def unobserved(self) -> set[str]:
        """The quantities with a member that is only forecast, as a scenario other than reality's is."""
        return {self.member(name).name for name in self.summary.get("forecasts", ()) if name not in self.observations}

    @cached_property
    def forecasts(self) -> Json:
        """By member. Regions come last; the unobserved first, as they are what a study is for; series before scalars.

        A quantity's members stay together.
        """
        described = titled_forecasts(self.summary)
        places = list(dict.fromkeys(self.member(name).name for name in described))

        def rank(name: str) -> tuple[bool, bool, bool, int]:
            own = self.member(name)
            is_scalar = described[name]["time"] is None
            return REGION in own.labels, own.name not in self.unobserved, is_scalar, places.index(own.name)

        return {name: described[name] for name in sorted(described, key=rank)}

    def member(self, name: str) -> Member:
        """The quantity, and the labels of its controls and region, that a name such as "mass rcp45" stands for."""
        return Member(**self.summary.get("members", {}).get(name, {"name": name}))

    def title(self, name: str) -> str:
        """What the reader sees of a member's name."""
        return member_in_words(self.member(name))

    def with_labels(self) -> dict[str, dict[Any, dict[str, str]]]:
        """The forecasts that have controls or regions: by quantity, region (or None) and setting, the member."""
        found: dict[str, dict[Any, dict[str, str]]] = {}
        for name in self.forecasts:
            if labels := (own := self.member(name)).labels:
                setting = labels_in_words(own.without(REGION).labels)
                found.setdefault(own.name, {}).setdefault(labels.get(REGION), {})[setting] = name
        return found

    @cached_property
    def in_time(self) -> dict[str, list[MapFile]]:
        """The maps in time by their quantity, with one for each setting of the controls."""
        found: dict[str, list[MapFile]] = {}
        for name, each in self.maps.items():
            if each.in_time:
                found.setdefault(self.member(name).name, []).append(each)
        return found

    @property
    def at_one_time(self) -> list[str]:
        """The other maps' names."""
        return [name for name, each in self.maps.items() if not each.in_time]

    def mode(self, name: str) -> str:
        """Which part of an observed map in time a map is, such as its "trend"; or nothing."""
        stem, _, mode = self.member(name).name.rpartition("_")
        return mode if mode in MODES and stem in self.in_time else ""

    @property
    def differences(self) -> list[Json]:
        """Between the forecasts under two labels of a control."""
        return sorted(self.summary.get("differences", ()), key=lambda each: REGION in each["labels"])

    @cached_property
    def exceedances(self) -> list[tuple[Any, ...]]:
        """The quantity, threshold and time, with the prior's and the posterior's chance. A series has a few times."""
        rows = []
        for name, about in self.forecasts.items():
            for each in about.get("thresholds", ()):
                shown = np.unique(np.linspace(0, len(each["times"]) - 1, _TIMES_SHOWN + 1).round().astype(int)[1:])
                rows += [(name, each["value"], *(each[k][n] for k in ("times", "prior", "posterior"))) for n in shown]
        return rows

    def predicted(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A forecast's draws (draw, ...) from the prior and the posterior."""
        assert self.predictions is not None
        own = self.member(name)
        return Member(f"{own.name}_prior", own.labels).of(self.predictions).values, own.of(self.predictions).values

    def last(self, name: str) -> np.ndarray:
        """The posterior's draws (draw,) of a scalar, or of a series at its last time."""
        return self.predicted(name)[1] if self.forecasts[name]["time"] is None else self.series(name)[2][:, -1]

    def series(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A series' own times among the shared ones, and `predicted` at those."""
        assert self.predictions is not None
        before, after = self.predicted(name)
        own = np.isfinite(after).any(axis=0)
        return self.predictions["time"].values[own], before[:, own], after[:, own]

    @property
    def space(self) -> ParameterSpace:
        return self.prior.space

    @property
    def truth(self) -> np.ndarray | None:
        """(parameter,) in the unit cube, if the observation is a run."""
        values = [self.summary["parameters"][name]["truth"] for name in self.space.names]
        if None in values:
            return None
        pairs = zip(self.space.parameters, values, strict=True)
        return self.space.to_unit(np.array([p.choices.index(value) if p.choices else value for p, value in pairs]))

    def most_informed(self, count: int) -> list[int]:
        """The places of the `count` parameters that narrowed most, in their usual order."""
        return sorted(np.argsort(-contraction(self.draws, self.prior), kind="stable")[:count].tolist())


@dataclass(frozen=True)
class Compared:
    """One of a study's calibrations, as the first page lists it."""

    name: str
    keys: str
    """What it sets, in words."""
    step: Step
    calibration: Calibration | None
    """Without its maps."""
    page: str = ""
    """The link to its own page."""

    @property
    def heading(self) -> str:
        return self.name + " (out of date)" * (self.step.state == "stale")

    @property
    def made(self) -> Calibration:
        assert self.calibration is not None
        return self.calibration


@dataclass(frozen=True)
class Waves:
    """Each list has an entry for each wave. Parameters are in the unit cube."""

    notes: list[Json]
    draws: list[np.ndarray]
    forecasts: list[dict[str, np.ndarray]]
    theta: np.ndarray
    """(row, parameter): the rows of the table, up to the end of the last wave."""
    failed: np.ndarray
    """(row,)."""

    @property
    def of_runs(self) -> np.ndarray:
        """(row,): each one's wave, from 1."""
        return 1 + np.searchsorted([each["rows"] for each in self.notes], np.arange(len(self.theta)), "right")


@dataclass(frozen=True)
class Evaluation:
    scores: Json
    maps: dict[str, MapFile]

    @property
    def quantities(self) -> Json:
        return scored_quantities(self.scores)


@dataclass(frozen=True)
class Results:
    title: str
    steps: list[Step]
    ensemble: Ensemble | None = None
    emulator: Json | None = None
    evaluation: Evaluation | None = None
    calibration: Calibration | None = None
    validation: Json | None = None
    projection: Json | None = None
    waves: Waves | None = None
    compared: Sequence[Compared] = ()
    """On the first page: every calibration of the study."""
    first_page: str = ""
    """On any other: the link to that."""

    @property
    def side_by_side(self) -> list[Compared]:
        """Those that have results."""
        return [each for each in self.compared if each.calibration]

    @property
    def names(self) -> str:
        """All of the user's own words that a figure may hold."""
        emulated = self.evaluation.scores if self.evaluation else {}
        calibrations = [each.summary for each in (self.calibration, *(c.calibration for c in self.compared)) if each]
        outcomes = [*self.projection["outcomes"]] if self.projection else []
        parameters = self.ensemble.space.names if self.ensemble else []
        return json.dumps([emulated, calibrations, outcomes, parameters], ensure_ascii=False, default=str)

    @cached_property
    def histories(self) -> dict[str, list[Json]]:
        """Each map's losses in training. One that follows another scenario's has no network of its own."""
        maps = emulated_maps(self.emulator or {})
        return {name: entry["training"]["history"] for name, entry in maps.items() if "training" in entry}
