#!/usr/bin/env bash
# Calibrate on MPI ranks: the study's own calibration, and then each of its [calibrations].
# submit.sh adds the site's settings. By hand, from the repository: sbatch slurm/calibrate.sbatch STUDY
#SBATCH --job-name=scdc-calibrate
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --open-mode=append

# shellcheck source=slurm/job.sh
source "${SCDC_SLURM:-slurm}/job.sh" || exit
resumable "${WITH_MPI[@]}" scdc calibrate "$@"
