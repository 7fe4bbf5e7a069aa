# Your cluster's settings, for all studies. Edit this; or copy it, or site-cpu.sh or site-gpu.sh, and name the copy
# in SCDC_SITE. An empty value leaves the choice to Slurm.
# shellcheck shell=bash disable=SC2034

ACCOUNT=
PARTITION=
TIME=                # for each job, as 04:00:00. One that needs longer saves its work and is requeued
MEMORY=              # for each node, as 64G
OPTIONS=()           # more for sbatch, as (--qos=long --mail-type=FAIL)

# train, evaluate, calibrate and validate
NODES=2
RANKS_PER_NODE=1     # with GPUs, one for each. train takes at most training.batch ranks in all
CPUS_PER_RANK=1
GPUS_PER_NODE=       # as 4, or a100:4
MPI=pmi2             # srun's --mpi: pmi2 for MPICH, pmix for Open MPI
LAUNCHER=()          # in place of srun, as (mpiexec), or as (srun --cpu-bind=none)

# simulate and ingest: the cores of their one node. With workers as jobs of their own, 1 is enough
DASK_CPUS=2
DASK=()              # [dask] keys that a study does not give, as (cluster=slurm queue=compute 'omit=["memory"]')

# Put GPU_ before a name from ACCOUNT to GPUS_PER_NODE, and it holds for GPU_STEPS alone; CPU_, for the other steps;
# TRAIN_ and so on, for one step. The value none takes a setting back, and OPTIONS add up.
GPU_STEPS=(train evaluate calibrate validate)
GPU_PARTITION=

WARNING_SECONDS=180  # a job saves its work this long before its time is up
MOST_REQUEUES=20

# Puts scdc on PATH. It runs when you submit, and at the start of every job.
load_software() {
    : # module load python openmpi cuda; source ~/venvs/scdc/bin/activate
}
