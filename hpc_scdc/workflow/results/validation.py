"""`validation.json` and `validation.h5`."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_scdc.arrays import Arrays
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp, write_json


def write_validation(
    folder: Path, found: dict[str, Any], draws: Arrays, truths: np.ndarray, space: ParameterSpace
) -> None:
    """Each case's `draws` are in the unit cube; `truths` are physical."""
    draws = {case: theta for case, theta in draws.items() if "/" not in case}
    with atomic_path(folder / "validation.h5") as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(stamp("validation") | {"parameters": space.names} | space.attributes())
        file["ids"], file["truths"] = found["ids"], truths
        file.update({name: space.from_unit(theta) for name, theta in draws.items()})
    write_json(folder / "validation.json", "validation", found)
    for case in sorted(draws):
        log(f"validate: {case} targets: error over the prior's sd, contraction, and coverage at 50, 80 and 90 %")
        rows = [*found[case]["parameters"].items(), ("all", found[case]["pooled"])]
        width = max(len(name) for name, _ in rows)
        for name, row in rows:
            coverage = "  ".join(
                f"{c['value']:4.0%} ({c['low']:.0%}-{c['high']:.0%})" for c in row["coverage"].values()
            )
            if chances := row.get("true_label"):
                coverage += f"  the true label got {chances['posterior']:.0%}, from {chances['prior']:.0%}"
            log(f"  {name:{width}}  {row['error']:.2f}  {row['contraction']:5.2f}  {coverage}")
        for name, row in found[case].get("forecasts", {}).items():
            if row["targets"]:
                coverage = "  ".join(f"{share:4.0%}" for share in row["coverage"].values())
                log(f"  forecast of {name}: error {row['error']:.2f} of the runs' sd; coverage {coverage}")
    for line in found["unchecked"]:
        log(f"validate: not checked: {line}")
    log(f"validate: {found['statement']}")
