"""The work of `scdc suggest` and `scdc wave`: judge the runs so far, and propose the next. It needs torch."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_scdc.arrays import Arrays, nest, unnest
from hpc_scdc.design import check
from hpc_scdc.design.proposal import propose
from hpc_scdc.design.verdict import TOLERANCE, Evidence, judge
from hpc_scdc.ensemble.store import Stored
from hpc_scdc.inference.convergence import kolmogorov
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.members import Member
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.formats import read_json
from hpc_scdc.study import Study
from hpc_scdc.workflow.options import Options
from hpc_scdc.workflow.problem import TrainedStudy
from hpc_scdc.workflow.results.posterior import read_posterior, read_predictions
from hpc_scdc.workflow.results.waves import Wave, design_digest, read_waves, table_rows

_MOST_DRAWS = 2000  # They place a distribution function to 0.02.
_SAME_ROW = 1e-3  # Of each range. A suggested row may come back rounded.


def assess(study: Study, count: int, runs_left: int) -> Wave:
    """The wave that ends with the study's last run, and `count` runs for the next. Its calibration is up to date."""
    trained = TrainedStudy(study, World())
    ensemble, problem, folder = trained.ensemble, trained.problem, study.calibration_folder
    ids, _, failed = table_rows(ensemble)
    before = next((wave for wave in read_waves(study, ensemble)[::-1] if wave.rows < len(ids)), None)
    draws, forecasts = (
        ensemble.space.to_unit(read_posterior(folder)[0]),
        _forecasts(study, {name: problem.member(name) for name in problem.forecasts}),
    )
    rng, (observed, models) = generator(study.seed, Purpose.WAVES, len(ids)), trained.observations()
    variances = {name: float(each.var()) for name, each in forecasts.items()}
    names = [name for name in problem.quantities if name in observed or name in forecasts]
    offered = Options.of(trained, list(problem.quantities))
    proposal = propose(problem, observed, models, draws, variances, count, rng, offered.options, offered.guides)

    arrays = {"draws": draws[:_MOST_DRAWS], "next": proposal.theta}
    arrays |= nest("forecasts", {name: each[:_MOST_DRAWS] for name, each in forecasts.items()})
    arrays |= nest("predicted", check.predictions(problem.source, names, proposal.theta, rng))
    summary = read_json(folder / "summary.json", "summary")
    size = summary["effective_sample_size"]
    scores = _scores(trained, before, offered.sources) if before else {}
    cover = float(np.mean([each["cover"] for each in scores.values()])) if scores else None
    moved, noise = _moved(arrays, size, before) if before else (None, 0.0)
    earlier = before.notes["misfit"] if before else None
    evidence = Evidence(
        proposal.gain, proposal.limits, proposal.misfit, summary["converged"], earlier, moved, noise, cover
    )
    verdict, reason = judge(evidence, runs_left)

    notes: dict[str, Any] = {"rows": len(ids), "design": design_digest(ensemble, len(ids)), "effective_size": size}
    notes |= {"failed": int(failed[before.rows if before else 0 :].sum()), "scores": scores, "cover": cover}
    if any(offered.settings):
        notes["settings"] = [dict(offered.settings[each]) for each in proposal.options]
        notes["cost"] = sum(offered.options[each].cost for each in proposal.options)
    return Wave(
        arrays,
        notes
        | proposal.notes()
        | {"moved": moved, "allowed": before and noise + TOLERANCE, "verdict": verdict, "reason": reason},
    )


def tell(step: str, wave: Wave) -> None:
    """Log what the next runs should buy."""
    if settings := Counter(" ".join(each.values()) for each in wave.settings):
        counts = ", ".join(f"{count} with {labels}" for labels, count in settings.items())
        log(f"{step}: the next runs are {counts}, at a cost of {wave.notes['cost']:g}")
    log(f"{step}: the next {len(wave.arrays['next'])} runs should narrow the standard deviation of")
    for kind, own in wave.notes["narrowing"].items():
        for name, share in own.items():
            log(f"  {'the forecast of ' * (kind == 'forecasts')}{name} by {share:.0%}")


def _forecasts(study: Study, members: dict[str, Member]) -> Arrays:
    """Each one's draws (draw,) at its last time."""
    if (predictions := read_predictions(study.calibration_folder)) is None:
        return {}
    found = {}
    for name, member in members.items():
        draws = member.of(predictions).values.reshape(predictions.sizes["draw"], -1)
        found[name] = draws[:, np.isfinite(draws).all(axis=0)][:, -1]
    return found


def _scores(trained: TrainedStudy, before: Wave, sources: Mapping[str, Stored]) -> dict[str, dict[str, float]]:
    """Of the runs that were made as suggested. The test runs are not among them, as they must not steer the stop."""
    runs, inputs = trained.problem.runs, trained.ensemble.space.inputs
    runs = runs[np.isin(runs.indices, [m.row for m in trained.ensemble.members[before.rows :] if m.row is not None])]
    real = {name: each & sources[name].present[runs.indices] for name, each in runs.present.items()}
    runs = replace(runs, present=real)  # A lifted run tests nothing.
    gaps = np.abs(inputs(runs.theta)[:, None] - inputs(before.arrays["next"])).max(axis=2)
    made = gaps.min(axis=1) < _SAME_ROW
    return check.scores(unnest("predicted", before.arrays), gaps.argmin(axis=1)[made], runs[made])


def _moved(arrays: Arrays, size: float, before: Wave) -> tuple[float, float]:
    keys = [key for key in arrays if key.startswith("forecasts/") and key in before.arrays]

    def sample(own: Arrays, size: float) -> tuple[np.ndarray, np.ndarray, float]:
        count = min(len(own[key]) for key in ("draws", *keys))
        return np.column_stack([own[key][:count] for key in ("draws", *keys)]), np.ones(count), size

    return kolmogorov(sample(arrays, size), sample(before.arrays, before.notes["effective_size"]))
