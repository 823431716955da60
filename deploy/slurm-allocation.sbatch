#!/bin/bash
# One job of several nodes, on all their cores:  sbatch slurm-allocation.sbatch survey.yaml
# A node needs cluster.memory (4GB) for each core, and the first some more for the driver.
#SBATCH --job-name=dsva
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=140G
#SBATCH --no-kill
#SBATCH --time=12:00:00

exec dsva run "$@" --set cluster.kind=allocation
