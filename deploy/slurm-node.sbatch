#!/bin/bash
# The whole run on one node, on all its cores:  sbatch slurm-node.sbatch survey.yaml
# Submit it again after its time is up, and it resumes.
#SBATCH --job-name=dsva
#SBATCH --nodes=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=12:00:00

exec dsva run "$@" --set cluster.kind=local
