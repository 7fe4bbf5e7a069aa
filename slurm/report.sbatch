#!/usr/bin/env bash
# Write report.html.
# submit.sh adds the site's settings. By hand, from the repository: sbatch slurm/report.sbatch STUDY
#SBATCH --job-name=scdc-report
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
SCDC_LAUNCHER=none resumable scdc report "$@"
