"""A study's quantities under its controls: one for each setting of those that it depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from hpc_scdc.study.controls import Control, is_lesser, name_under, settings_of
from hpc_scdc.study.derived import DerivedQuantity
from hpc_scdc.study.quantities import Stated
from hpc_scdc.study.section import listed_paths


@dataclass(frozen=True)
class Expansion:
    written: list[Stated]
    """As the study file has them."""
    controls: Mapping[str, Control]

    @property
    def columns(self) -> list[str]:
        """The controls that are columns of the table. The others are placeholders in the files' names."""
        paths = [path for each in self.written for path in listed_paths(getattr(each.settings, "files", None))]
        return [name for name in self.controls if not any(f"{{{name}}}" in path for path in paths)]

    def every(self, derived: bool) -> list[Stated]:
        """Either those that are derived, or those that are read."""
        own = [each for each in self.written if isinstance(each.settings, DerivedQuantity) == derived]
        return [one for each in own for one in self._under_each_setting(each)]

    def check_affected(self) -> None:
        read = [each.name for each in self.written if not isinstance(each.settings, DerivedQuantity)]
        for name, control in self.controls.items():
            if control.affects and name not in self.columns:
                raise ValueError(f"{{{name}}} in `files` says what it changes; remove controls.{name}.affects")
            if unknown := [each for each in control.affects or () if each not in read]:
                raise ValueError(f"controls.{name}.affects has {unknown[0]!r}; choose from {', '.join(read)}")

    def check_observations(self) -> None:
        """Each must say which setting reality had."""
        for each in self.written:
            under = each.observation.under or {} if each.observation else {}
            for name, label in under.items():
                if name not in self.controls or label not in self.controls[name].choices:
                    known = ", ".join(self.controls[name].choices if name in self.controls else self.controls)
                    raise ValueError(
                        f"{each.observation_key}.under has {name} = {label!r}; choose from {known or '[controls]'}"
                    )
                if self.controls[name].best not in (None, label):
                    raise ValueError(
                        f"reality is the best level of {name}; remove it from {each.observation_key}.under"
                    )
            for name, control in self._controls_of(each).items():
                if each.observation and name not in under and control.best is None and len(control.choices) > 1:
                    raise ValueError(
                        f'say which {name} reality had: add `under = {{ {name} = "{control.choices[0]}" }}` to '
                        f"{each.observation_key}. If all are alike where it is observed, any will do"
                    )

    def _controls_of(self, stated: Stated) -> dict[str, Control]:
        """Those that a quantity depends on."""
        if isinstance(settings := stated.settings, DerivedQuantity):
            return self._controls_of(next(each for each in self.written if each.name == settings.source))
        paths, columns = " ".join(listed_paths(settings.files)), self.columns
        return {
            name: each
            for name, each in self.controls.items()
            if f"{{{name}}}" in paths or (name in columns and stated.name in (each.affects or [stated.name]))
        }

    def _under_each_setting(self, stated: Stated) -> list[Stated]:
        """Only the setting that reality had keeps the observation."""
        controls = self._controls_of(stated)
        same = frozenset(name for name, each in self.controls.items() if each.affects and name not in controls)
        if not controls:
            return [replace(stated, same_under=same)]
        found, settings, under = [], stated.settings, (stated.observation and stated.observation.under) or {}
        for setting in settings_of(controls):
            scenario = {name: label for name, label in setting.items() if controls[name].best is None}
            lesser, own = is_lesser(setting, controls), dict[str, Any]()
            if lesser or any(setting.get(name, label) != label for name, label in under.items()):
                own["observation"] = None
            if isinstance(settings, DerivedQuantity):
                own["source"] = name_under(settings.source, setting)
            elif settings.files is not None:
                paths = listed_paths(settings.files)
                for name, label in setting.items():
                    paths = tuple(path.replace(f"{{{name}}}", label) for path in paths)
                own["files"] = paths if len(paths) > 1 else paths[0]
            found.append(
                Stated(
                    name_under(stated.name, setting),
                    settings.model_copy(update=own),
                    stated.shorthand,
                    setting,
                    lesser,
                    scenario,
                    same,
                )
            )
        return found
