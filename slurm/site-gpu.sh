# An example: nodes of four GPUs with an account of their own, where cores come with the GPUs and may not be
# asked for. site.sh explains each setting.
# shellcheck shell=bash disable=SC2034

CPU_ACCOUNT=ice-cpu
CPU_PARTITION=cpu
CPU_TIME=08:00:00
CPU_MEMORY=64G
DASK_CPUS=32

GPU_ACCOUNT=ice-gpu
GPU_PARTITION=gpu
GPU_TIME=04:00:00
GPU_OPTIONS=(--qos=gpu)
NODES=1
RANKS_PER_NODE=4
GPUS_PER_NODE=a100:4
CPUS_PER_RANK=
TRAIN_NODES=2
MPI=pmi2

load_software() {
    module load python cuda mpich
    # shellcheck source=/dev/null
    source ~/venvs/scdc/bin/activate
    export GLOO_SOCKET_IFNAME=ib0 NCCL_SOCKET_IFNAME=ib0
}
