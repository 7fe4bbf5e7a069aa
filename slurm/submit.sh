#!/usr/bin/env bash
# Submit the steps that a study still needs, as a chain of jobs that ends with the report.
#
#   slurm/submit.sh [--doctor] STUDY [--set section.key=value]...
#
# With [waves] a chain ends with a job that submits the next one, so nothing is held between them.
# If a job fails or is cancelled, Slurm cancels the rest. Submit again to go on from where it ended.
# --doctor submits only `scdc doctor`, for a few minutes, with the resources of train and of calibrate.
set -eo pipefail

doctor=
[[ $1 != --doctor ]] || { doctor=1 && shift; }
if [[ $# -eq 0 || $1 == -* ]]; then
    echo "usage: $0 [--doctor] STUDY [--set section.key=value]..." >&2
    exit 2
fi
# Jobs start in the log folder, from a copy of their script, so every path is made absolute.
study=$1
shift
[[ $study == /* ]] || study=$PWD/$study
SCDC_SLURM=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
export SCDC_SLURM
# shellcheck source=slurm/settings.sh
source "$SCDC_SLURM/settings.sh" || exit 2
load_software

for program in scdc sbatch; do
    if ! command -v "$program" >/dev/null; then
        echo "submit.sh: $program is not on PATH. Add it in load_software in $SCDC_SITE." >&2
        exit 2
    fi
done
PATH=$(cd "$(dirname "$(command -v scdc)")" && pwd):$PATH

# Typed inside another job, sbatch would hand on that job's shape wherever the site file is silent.
unset SLURM_{CPUS,TRES}_PER_TASK SLURM_{NTASKS,NPROCS,NTASKS_PER_NODE} "${!SLURM_MEM_PER_@}" "${!SLURM_GPUS@}"

# ask OPTION NAME [OTHERWISE]: add the option, with the step's own value, or its group's, or OTHERWISE.
ask() {
    local own=${step^^}_$2 shared=${group}_$2 value
    value=${!own:-${!shared:-$3}}
    [[ -z $value || $value == none ]] || options+=("$1$value")
}

# set_options STEP LOG: the array `options`, for sbatch.
set_options() {
    local step=$1 group=CPU gpus='' more
    [[ " ${GPU_STEPS[*]} " != *" $step "* ]] || group=GPU gpus=$GPUS_PER_NODE
    options=()
    case $step in
    simulate | ingest) ask --cpus-per-task= CPUS_PER_RANK "$DASK_CPUS" ;;
    wave) ask --cpus-per-task= CPUS_PER_RANK ;;
    report) group=REPORT ask --cpus-per-task= CPUS_PER_RANK ;;
    *)
        ask --nodes= NODES "$NODES"
        ask --ntasks-per-node= RANKS_PER_NODE "$RANKS_PER_NODE"
        ask --cpus-per-task= CPUS_PER_RANK "$CPUS_PER_RANK"
        ;;
    esac
    ask --gres=gpu: GPUS_PER_NODE "$gpus"
    ask --account= ACCOUNT "$ACCOUNT"
    ask --partition= PARTITION "$PARTITION"
    ask --time= TIME "$TIME"
    ask --mem= MEMORY "$MEMORY"
    # Slurm reads a % anywhere in the log's path as a pattern.
    options+=(--signal="B:USR1@$WARNING_SECONDS" --export=ALL --chdir="$logs" --output="${logs//%/%%}/$2-%j.log")
    for more in "OPTIONS[@]" "${group}_OPTIONS[@]" "${step^^}_OPTIONS[@]"; do options+=("${!more}"); done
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

jobs=() cluster=
[[ -z $doctor ]] || steps=(train calibrate)
for step in "${steps[@]}"; do
    script=$step
    set_options "$step" "${doctor:+doctor-}$step"
    if [[ -n $doctor ]]; then
        script=doctor
        options+=(--time=10)
    elif ((${#jobs[@]})); then
        options+=(--dependency="afterok:${jobs[-1]}" --kill-on-invalid-dep=yes)
        # Of several clusters Slurm would choose anew, and a job can only wait for one on its own.
        [[ -z $cluster ]] || options+=(--clusters="$cluster")
    fi
    if ! job=$(sbatch --parsable "${options[@]}" "$SCDC_SLURM/$script.sbatch" "$study" "$@"); then
        ((${#jobs[@]} == 0)) || scancel ${cluster:+"--clusters=$cluster"} "${jobs[@]}"
        echo "submit.sh: Slurm refused the job for $step, so none is left queued. Mend $SCDC_SITE." >&2
        exit 2
    fi
    jobs+=("${job%%;*}")
    [[ $job != *\;* ]] || cluster=${job#*;}
    echo "${doctor:+doctor for }$step: job ${jobs[-1]}"
done
echo "Logs: $logs"
echo "To cancel: scancel ${cluster:+--clusters=$cluster }${jobs[*]}"
