"""Scores one checkout on some cases, on one thread, and prints a line of JSON for each."""

import json
import sys
import time
import traceback
from contextlib import redirect_stdout


def main(checkout, without, seed, *cases):
    sys.path.insert(0, checkout)
    import torch  # noqa: F401 (so that the first case is not timed with it)

    from benchmarks.scoreboard import crowded, known, unseen

    if without:
        from benchmarks.scoreboard.ablations import PARTS

        PARTS[without].leave_out()
    for case in cases:
        start = time.process_time()
        with redirect_stdout(sys.stderr):
            print(f"== {case}, seed {seed}", flush=True)
            try:
                scores = (known.CASES | crowded.CASES | unseen.CASES)[case](int(seed))
            except Exception:  # The table shows that it failed, and the log why.
                traceback.print_exc()
                scores = {"failed": 1}
        scores = {name: float(value) for name, value in scores.items()} | {"seconds": time.process_time() - start}
        print(json.dumps({"case": case, "seed": int(seed), "scores": scores}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
