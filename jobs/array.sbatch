#!/usr/bin/env bash
# An example: the full sky as a SLURM job array, each task with a local cluster of its own.
#     sbatch jobs/array.sbatch CATALOG DIR
# The task that ends last merges the results. Submit it again to resume.
#SBATCH --array=1-20
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

exec python jobs/full_sky.py "$1" --out "$2" \
    --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" --workers "$SLURM_CPUS_PER_TASK"
