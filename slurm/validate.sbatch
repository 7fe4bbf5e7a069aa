#!/usr/bin/env bash
# Calibrate against the test runs, on MPI ranks.
# submit.sh adds the site's settings. By hand, from the repository: sbatch slurm/validate.sbatch STUDY
#SBATCH --job-name=scdc-validate
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
resumable "${WITH_MPI[@]}" scdc validate "$@"
