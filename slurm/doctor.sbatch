#!/usr/bin/env bash
# Try the nodes, the launcher and the output folder. `submit.sh --doctor STUDY` gives it the steps' own resources.
#SBATCH --job-name=scdc-doctor
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
"${WITH_MPI[@]}" scdc doctor "$@"
