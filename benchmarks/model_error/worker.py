"""Runs steps by any checkout, through its public API. Each line of the input is [study, step, keys] in JSON."""

import json
import sys


def main(checkout):
    sys.path.insert(0, checkout)
    import hpc_scdc

    for line in sys.stdin:
        hpc_scdc.run(*json.loads(line))


if __name__ == "__main__":
    main(sys.argv[1])
