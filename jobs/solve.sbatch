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
source "$jobs/site.sh" || exit 2
case=${1:?the case is missing} out=${2:?the folder is missing}
shift 2

levels() { cat "$out/history.csv" 2> /dev/null | wc -l; }
before=$(levels)
"${launch[@]}" "${hpcocp[@]}" solve "$case" --out "$out" --resume "$@"
status=$?
[ $status = 75 ] || exit $status

if [ "$(levels)" -le "$before" ]; then
  echo "Not requeued: this start finished no level, and the next would not either. Ask for more time or more nodes." >&2
  exit 75
fi
echo "Requeueing; the run continues from $out."
scontrol requeue "$SLURM_JOB_ID"
