#!/usr/bin/env bash
# An example: the full sky as a SLURM job array, each task with a local cluster of its own.
#     sbatch jobs/array.sbatch CATALOG DIR [SHARDS]
# Submit it from any folder, in an environment where gaiaphase is installed.
# The task that ends last merges the results. DIR remembers the number of shards, so submit all of
# them again to resume, or only some:
#     sbatch --array=7,12 jobs/array.sbatch CATALOG DIR
# With --gpus=N, N of a task's workers get a GPU each.
#SBATCH --array=1-20
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
#SBATCH --requeue
set -euo pipefail

usage="usage: sbatch jobs/array.sbatch CATALOG DIR [SHARDS]"
catalog=${1:?$usage} out=${2:?$usage} shards=${3:-}

if [[ -z $shards ]]; then
    shards=$(cat -- "$out/.shards" 2>/dev/null || echo 0)
    # Only an array that has no gaps, and is too large to be a part of an earlier one, is a new split.
    size=$SLURM_ARRAY_TASK_COUNT first=${SLURM_ARRAY_TASK_MIN:-1}
    last=${SLURM_ARRAY_TASK_MAX:-$size}
    if ((first <= 1 && last - first + 1 == size && size > shards)); then
        shards=$size
    fi
fi
if [[ ! $shards =~ ^[1-9][0-9]*$ ]] || ((${SLURM_ARRAY_TASK_MAX:-$SLURM_ARRAY_TASK_ID} > shards)); then
    echo "error: give the number of shards, at least the array's highest index; $usage" >&2
    exit 2
fi
mkdir -p -- "$out"
echo "$shards" >"$out/.shards-$SLURM_ARRAY_TASK_ID-$$"
mv -- "$out/.shards-$SLURM_ARRAY_TASK_ID-$$" "$out/.shards"

echo "Shard $SLURM_ARRAY_TASK_ID of $shards" >&2
exec python -m gaiaphase search "$catalog" --out "$out" \
    --shard "$SLURM_ARRAY_TASK_ID/$shards" --workers "$SLURM_CPUS_PER_TASK"
