"""Whether waves stop soon, and say why, where the emulator is not what limits the answer.

    python -m benchmarks.waves.limited

Each problem is tried with twenty times its noise, and with a stated model error of that size.
"""

from contextlib import redirect_stdout
from dataclasses import replace
from io import StringIO

from benchmarks.waves import ours
from benchmarks.waves.problems import PROBLEMS

TIMES = 20


def variants(problem):
    yield "noise", replace(problem, errors={name: TIMES * sd for name, sd in problem.errors.items()})
    stated = {f"quantities.{name}.observation.model_error": TIMES * sd for name, sd in problem.errors.items()}
    yield "model error", replace(problem, keys=problem.keys | stated)


if __name__ == "__main__":
    for seed, name in enumerate(("Lotka-Volterra", "tipping point", "OGGM", "ice sheet"), 1):
        for limit, problem in variants(PROBLEMS[name]):
            with redirect_stdout(StringIO()):
                waves = list(ours.waves(problem, seed))
            print(
                f"{name}, {limit}: {waves[-1][2]['verdict']} at wave {len(waves)}. {waves[-1][2]['reason']}", flush=True
            )
