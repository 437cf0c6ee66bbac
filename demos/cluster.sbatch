#!/bin/bash
# A Slurm job that can be submitted again and again until the run has finished:
#   sbatch demos/cluster.sbatch my-case.toml
#SBATCH --job-name=liuwu
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --time=12:00:00
# Five minutes before the limit, SIGTERM makes the run save a checkpoint and exit.
#SBATCH --signal=TERM@300

set -eu
# An environment whose DOLFINx was built on the site's MPI, after `pip install .` in the clone.
source "$HOME/liuwu-venv/bin/activate"

srun liuwu run "$1" --resume
