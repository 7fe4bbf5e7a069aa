# Sourced by submit.sh and by every job: the site's settings, over what holds where it is silent.
# shellcheck shell=bash disable=SC2034

GPU_STEPS=(train evaluate calibrate validate)
LAUNCHER=()
WARNING_SECONDS=180
MOST_REQUEUES=20
load_software() { :; }

SCDC_SITE=$(realpath -e "${SCDC_SITE:-$(dirname "${BASH_SOURCE[0]}")/site.sh}") || return
export SCDC_SITE
bash -n "$SCDC_SITE" || return
# shellcheck source=slurm/site.sh
source "$SCDC_SITE" || :
