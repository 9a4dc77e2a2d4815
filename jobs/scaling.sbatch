#!/usr/bin/env bash
# A scaling study on 1, 2, 4, ... ranks of one allocation, with a table and a plot of efficiency per phase.
# Usage: sbatch --ntasks=256 jobs/scaling.sbatch strong|weak CASE DIR DIMENSION CELLS [FEWEST_RANKS] [--set KEY=VALUE]...
# CASE has a built-in shape and no tolerance. CELLS is the number per axis on the fewest ranks;
# in a weak study it grows so that each rank keeps its share.
#SBATCH --job-name=hpcocp-scaling
#SBATCH --time=01:00:00
#SBATCH --exclusive
#SBATCH --no-requeue
set -eu
jobs=${HPCOCP_JOBS:-$SLURM_SUBMIT_DIR/jobs}
source "$jobs/common.sh"
[ ${#words[@]} = 5 ] || [ ${#words[@]} = 6 ] || refuse "Expected: strong|weak CASE DIR DIMENSION CELLS [FEWEST_RANKS]"
kind=${words[0]} case=${words[1]} out=${words[2]} dimension=${words[3]} cells=${words[4]} fewest=${words[5]:-1}
[ "$kind" = strong ] || [ "$kind" = weak ] || refuse "The study must be strong or weak, not $kind."
for number in "$dimension" "$cells" "$fewest"; do
  [[ $number =~ ^[1-9][0-9]*$ ]] || refuse "Expected a positive whole number, not $number."
done
((fewest <= SLURM_NTASKS)) || refuse "The job has $SLURM_NTASKS tasks, and the study starts at $fewest."
refuse_setting mesh.cells

runs=() # DIR may also hold those of another study
for ((ranks = fewest; ranks <= SLURM_NTASKS; ranks *= 2)); do
  n=$cells
  [ "$kind" = strong ] || n=$(awk "BEGIN { print 2 * int($cells * ($ranks / $fewest) ^ (1 / $dimension) / 2 + 0.5) }")
  runs+=("$out/ranks-$ranks")
  "${launch[@]}" --ntasks="$ranks" "${hpcocp[@]}" solve "$case" --out "$out/ranks-$ranks" \
    ${options[@]+"${options[@]}"} --set mesh.cells="$n"
done
"${launch[@]}" --nodes=1 --ntasks=1 "${hpcocp[@]}" scaling "${runs[@]}" --out "$out"
