"""A study so small that every step takes seconds, and the means to run the real command on it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.problems.toys import Toy, write_study

TOY = Toy(active=2, inert=1, shape=(13, 11))
SETTINGS = """
[emulator]
components = 4
members = 2
member_steps = 40
patches = 12
channels = 8
embedding = 8
[training]
steps = 12
batch = 6
[evaluation]
draws = 8
[observation]
run = 0
[calibration]
particles = 100
min_stages = 2
max_stages = 3
[siamese]
points = 32
retraining_points = 16
steps = 4
retraining_steps = 2
[validation]
proposals = 600
particles = 100
"""
BIN = Path(sys.executable).parent
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "GLOO_SOCKET_IFNAME": "lo",
    "UCX_NET_DEVICES": "lo",
    "FI_TCP_IFACE": "lo",
}


def write_tiny_study(folder, runs=60):
    rng = np.random.default_rng(0)
    theta = qmc.LatinHypercube(len(TOY.names), rng=rng).random(runs)
    return write_study(folder, TOY.names, theta, TOY.run(theta, rng), SETTINGS)


def copy_study(study, folder):
    """A copy of a study with all its results, still up to date."""
    return shutil.copytree(study.parent, folder) / study.name


def mpirun(ranks):
    return [shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}"), "-n", str(ranks)]


def scdc(*arguments, launcher=(), environment=None, expect=0):
    command = [*launcher, sys.executable, "-m", "hpc_scdc", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, env=os.environ | (environment or {}))
    assert expect is None or done.returncode == expect, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done
