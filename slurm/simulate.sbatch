#!/usr/bin/env bash
# Run the simulator. Dask's workers are this job's cores, or jobs of their own with dask.cluster = "slurm".
# submit.sh adds the site's settings. By hand, from the repository: sbatch slurm/simulate.sbatch STUDY
#SBATCH --job-name=scdc-simulate
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
SCDC_LAUNCHER=none resumable scdc simulate "$@"
