#!/usr/bin/env bash
# Judge the runs so far, and submit what follows: the next wave's jobs, or the checks and the report.
# submit.sh adds the site's settings. By hand, from the repository: sbatch slurm/wave.sbatch STUDY
#SBATCH --job-name=scdc-wave
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
SCDC_LAUNCHER=none resumable scdc wave "$@" || exit
exec "${SCDC_SLURM:-slurm}/submit.sh" "$@"
