# An example: nodes of 128 cores, where a job may not ask for memory. site.sh explains each setting.
# shellcheck shell=bash disable=SC2034

ACCOUNT=ice
PARTITION=standard
TIME=12:00:00

NODES=2
RANKS_PER_NODE=16
CPUS_PER_RANK=8
TRAIN_NODES=1
MPI=pmix

# These only wait for their workers, or draw figures.
SIMULATE_PARTITION=serial
INGEST_PARTITION=serial
REPORT_PARTITION=serial
DASK_CPUS=1
DASK=(
    cluster=slurm account="$ACCOUNT" queue="$PARTITION" walltime="$TIME" interface=ib0
    'omit=["memory"]' 'prologue=["module load openmpi"]'
)

load_software() {
    module load python openmpi
    # shellcheck source=/dev/null
    source ~/venvs/scdc/bin/activate
    export GLOO_SOCKET_IFNAME=ib0
}
