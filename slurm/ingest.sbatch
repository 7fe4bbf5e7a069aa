#!/usr/bin/env bash
# Read the runs. Dask's workers are this job's cores, or jobs of their own with dask.cluster = "slurm".
# submit.sh adds the site's settings. By hand, from the repository: sbatch slurm/ingest.sbatch STUDY
#SBATCH --job-name=scdc-ingest
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
SCDC_LAUNCHER=none resumable scdc ingest "$@"
