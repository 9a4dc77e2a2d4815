# Your site's settings. Every script in this folder reads them.
# Give the account and the partition to sbatch, or export SBATCH_ACCOUNT and SBATCH_PARTITION.

# Load your site's dolfinx and MPI here, for example:
#   module load fenics-dolfinx slepc4py h5py

# How to run hpcocp. After `pip install .` that is:  hpcocp=(python -m hpcocp)
hpcocp=("$jobs/../tools/run" python -m hpcocp)

# How to start MPI ranks. `srun --mpi=list` shows the choices; the environment of tools/run needs pmi2.
# With --kill-on-bad-exit=1, the first rank to leave with status 75 would have the others killed, and the status lost.
launch=(srun --mpi=pmi2 --kill-on-bad-exit=0)
