#!/usr/bin/env bash
# A scaling study on 1, 2, 4, ... ranks of one allocation, with a table and a plot of efficiency per phase.
# Usage: sbatch --ntasks=256 jobs/scaling.sbatch strong|weak CASE DIR DIMENSION CELLS [FEWEST_RANKS]
# CASE has a built-in shape and no tolerance. CELLS is the number per axis on the fewest ranks;
# in a weak study it grows so that each rank keeps its share.
#SBATCH --job-name=hpcocp-scaling
#SBATCH --time=01:00:00
#SBATCH --exclusive
set -eu
jobs=${HPCOCP_JOBS:-$SLURM_SUBMIT_DIR/jobs}
source "$jobs/site.sh"
kind=$1 case=$2 out=$3 dimension=$4 cells=$5 fewest=${6:-1}
[ "$kind" = strong ] || [ "$kind" = weak ] || { echo "The study must be strong or weak, not $kind." >&2; exit 2; }

for ((ranks = fewest; ranks <= SLURM_NTASKS; ranks *= 2)); do
  n=$cells
  [ "$kind" = strong ] || n=$(awk "BEGIN { print 2 * int($cells * ($ranks / $fewest) ^ (1 / $dimension) / 2 + 0.5) }")
  "${launch[@]}" --ntasks="$ranks" "${hpcocp[@]}" solve "$case" --out "$out/ranks-$ranks" --set mesh.cells="$n"
done
"${launch[@]}" --nodes=1 --ntasks=1 "${hpcocp[@]}" scaling "$out"/ranks-* --out "$out"
