#!/usr/bin/env bash
# Submit the steps that a study still needs, as a chain of jobs that ends with the report.
#
#   slurm/submit.sh STUDY [--set section.key=value]...
#
# If a job fails or is cancelled, Slurm cancels the rest. Submit again to go on from where it ended.
set -eo pipefail

if [[ $# -eq 0 || $1 == -* ]]; then
    echo "usage: $0 STUDY [--set section.key=value]..." >&2
    exit 2
fi
# Jobs start in the log folder, from a copy of their script, so every path is made absolute.
study=$1
shift
[[ $study == /* ]] || study=$PWD/$study
SCDC_SLURM=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
SCDC_SITE=$(realpath -e "${SCDC_SITE:-$SCDC_SLURM/site.sh}")
export SCDC_SLURM SCDC_SITE
# shellcheck source=slurm/site.sh
source "$SCDC_SITE"
load_software

for program in scdc sbatch; do
    if ! command -v "$program" >/dev/null; then
        echo "submit.sh: $program is not on PATH. Add it in load_software in $SCDC_SITE." >&2
        exit 2
    fi
done
PATH=$(cd "$(dirname "$(command -v scdc)")" && pwd):$PATH

# set_options STEP: the array `options`, for sbatch.
set_options() {
    local partition=$PARTITION
    case $1 in
    simulate | ingest) options=(--cpus-per-task="$DASK_CPUS") ;;
    report) options=() ;;
    *)
        options=(--nodes="$NODES" --ntasks-per-node="$RANKS_PER_NODE" --cpus-per-task="$CPUS_PER_RANK")
        options+=(${GPUS_PER_NODE:+"--gres=gpu:$GPUS_PER_NODE"})
        partition=${GPU_PARTITION:-$PARTITION}
        ;;
    esac
    options+=(${ACCOUNT:+"--account=$ACCOUNT"} ${partition:+"--partition=$partition"})
    options+=(${TIME:+"--time=$TIME"} ${MEMORY:+"--mem=$MEMORY"} --signal="B:USR1@$WARNING_SECONDS")
    # Slurm reads a % anywhere in the log's path as a pattern.
    options+=(--export=ALL --chdir="$logs" --output="${logs//%/%%}/$1-%j.log" "${OPTIONS[@]}")
}

# A fault in the study is told here, before anything waits in the queue.
answer=$(scdc steps "$study" "$@")
read -ra steps <<<"$answer"
logs=${answer#*$'\n'}/logs
if [[ $logs == *\\* ]]; then
    echo "submit.sh: Slurm cannot write logs in $logs, since it drops backslashes. Set another output." >&2
    exit 2
fi
mkdir -p "$logs"

jobs=()
for step in "${steps[@]}"; do
    set_options "$step"
    ((${#jobs[@]} == 0)) || options+=(--dependency="afterok:${jobs[-1]}" --kill-on-invalid-dep=yes)
    if ! job=$(sbatch --parsable "${options[@]}" "$SCDC_SLURM/$step.sbatch" "$study" "$@"); then
        ((${#jobs[@]} == 0)) || scancel "${jobs[@]}"
        echo "submit.sh: Slurm refused the job for $step, so none is left queued. Mend $SCDC_SITE." >&2
        exit 2
    fi
    jobs+=("${job%%;*}")
    echo "$step: job ${jobs[-1]}"
done
echo "Logs: $logs"
echo "To cancel: scancel ${jobs[*]}"
