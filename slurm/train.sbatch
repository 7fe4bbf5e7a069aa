#!/usr/bin/env bash
# Train the emulator on every node. The ranks meet through torch.distributed, and need no MPI.
# submit.sh adds the site's settings. By hand, from the repository: sbatch slurm/train.sbatch STUDY
#SBATCH --job-name=scdc-train
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
resumable "${WITHOUT_MPI[@]}" scdc train "$@"
