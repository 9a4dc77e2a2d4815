#!/usr/bin/env bash
# One solve that saves its work before the time limit, and requeues itself until it is done.
# Usage: sbatch jobs/solve.sbatch CASE DIR [--set KEY=VALUE]...
# Submit from the checkout, or export HPCOCP_JOBS as the path of this folder.
#SBATCH --job-name=hpcocp
#SBATCH --ntasks=256
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
jobs=${HPCOCP_JOBS:-$SLURM_SUBMIT_DIR/jobs}
source "$jobs/common.sh" || exit 2
case=${words[0]:?the case is missing} out=${words[1]:?the folder is missing}
[ ${#words[@]} = 2 ] || refuse "Unexpected argument: ${words[2]}"

progress() { cksum 2> /dev/null < "$out/history.csv"; }
before=$(progress)
"${launch[@]}" "${hpcocp[@]}" solve "$case" --out "$out" --resume ${options[@]+"${options[@]}"}
status=$?
[ $status = 75 ] || exit $status

if [ "$(progress)" = "$before" ]; then
  echo "Not requeued: this start finished no level, and the next would not either. Ask for more time or more nodes." >&2
  exit 75
fi
echo "Requeueing; the run continues from $out."
# One task of an array has the array's own number as its SLURM_JOB_ID, which would requeue them all.
job=$SLURM_JOB_ID
[ -z "${SLURM_ARRAY_TASK_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
scontrol requeue "$job"
