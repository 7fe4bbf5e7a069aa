# Sourced by every sbatch script: the site's settings, and a way to run a step that outlasts the job.
# shellcheck shell=bash

# shellcheck source=slurm/settings.sh
source "$(dirname "${BASH_SOURCE[0]}")/settings.sh" || return
# A job submitted from the shell of `srun --pty` inherits that shell's place as a task.
unset "${!SLURM_STEP_@}" "${!SLURM_PTY_@}" "${!SLURM_CPU_BIND@}" SLURM_STEPID PMI_RANK PMI_SIZE PMI_FD PMIX_RANK
warned_at=
trap 'warned_at=$SECONDS' USR1
load_software

# Without --kill-on-bad-exit, srun lets the other ranks wait for a dead one.
SRUN=(srun --kill-on-bad-exit=1 ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"})
# shellcheck disable=SC2034
if [[ ${#LAUNCHER[@]} == 0 || ${LAUNCHER[0]} == srun ]]; then
    WITH_MPI=("${SRUN[@]}" ${MPI:+"--mpi=$MPI"} "${LAUNCHER[@]:1}")
    WITHOUT_MPI=("${SRUN[@]}" --mpi=none "${LAUNCHER[@]:1}")
    # Told that the ranks are MPI's, train would start it too.
    [[ $SCDC_LAUNCHER != mpi ]] || WITHOUT_MPI=("${WITH_MPI[@]}")
else
    WITH_MPI=("${LAUNCHER[@]}") WITHOUT_MPI=("${LAUNCHER[@]}")
fi

# resumable COMMAND...: run it, and requeue the job if it stops early with work left.
# scancel ends this shell too, so a cancelled job stays cancelled.
resumable() {
    local step status=0
    # The file tells of a stop even through a launcher that hides the exit code, as torchrun does.
    export SCDC_STOP_FILE=$PWD/.stopped-$SLURM_JOB_ID
    rm -f "$SCDC_STOP_FILE"
    "$@" &
    step=$!
    # A trapped signal cuts `wait` short, but would not interrupt a command in the foreground.
    [[ -n $warned_at ]] || wait "$step" || status=$?
    if [[ -n $warned_at ]]; then
        status=0
        ask_to_stop "$step" || status=$?
    fi
    if ((status != 0)) && [[ $status == 75 || -e $SCDC_STOP_FILE || -n $warned_at ]]; then
        rm -f "$SCDC_STOP_FILE"
        requeue
    fi
    return "$status"
}

# Pass the warning on. A step that cannot save in time goes back to its last checkpoint, which beats a
# time-out: Slurm would not requeue that.
ask_to_stop() {
    kill -USR1 "$1" 2>/dev/null
    while kill -0 "$1" 2>/dev/null; do
        ((SECONDS - warned_at < WARNING_SECONDS * 3 / 4)) || return 75
        sleep 0.2
    done
    wait "$1"
}

requeue() {
    if ((${SLURM_RESTART_COUNT:-0} >= MOST_REQUEUES)); then
        echo "Still not finished after $MOST_REQUEUES requeues. Raise TIME or MOST_REQUEUES, and submit again." >&2
    elif scontrol requeue "$SLURM_JOB_ID"; then
        echo "Requeued job $SLURM_JOB_ID."
    else
        echo "Slurm refused to requeue this job. Its work is saved: submit again." >&2
    fi
    exit 75
}
