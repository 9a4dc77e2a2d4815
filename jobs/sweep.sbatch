#!/usr/bin/env bash
# A job array over one value of the case. Each task is a solve.sbatch, and writes to DIR/its number.
# Usage: sbatch --array=0-2 jobs/sweep.sbatch CASE DIR cost.alpha 1e-2 1e-4 1e-6 [--set KEY=VALUE]...
# Afterwards: hpcocp gather DIR/*/
#SBATCH --job-name=hpcocp-sweep
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
jobs=${HPCOCP_JOBS:-$SLURM_SUBMIT_DIR/jobs}
source "$jobs/common.sh" || exit 2
case=${words[0]:?the case is missing} out=${words[1]:?the folder is missing} key=${words[2]:?the key is missing}
values=("${words[@]:3}")
task=${SLURM_ARRAY_TASK_ID:?submit this with --array}
value=${values[task]:?the array has more tasks than there are values}
refuse_setting "$key"
exec bash "$jobs/solve.sbatch" "$case" "$out/$(printf %03d "$task")" ${options[@]+"${options[@]}"} --set "$key=$value"
