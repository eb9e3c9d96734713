#!/usr/bin/env bash
# Runs a campaign as a Slurm array, and merges it when every task has ended. Prints both job ids.
#
#     ci/slurm/submit.sh SHARDS OUT PROGRAM WORKLOAD [OPTIONS OF run]...
#
# OUT and PROGRAM must be on a file system that the nodes share. The result is in OUT/report.
set -euo pipefail
shards=$1 out=$(realpath -m "$2") program=$3
shift 3
mkdir -p "$out/logs"

# A task that is requeued writes its shard again, and the merge counts it once.
array=$(sbatch --parsable --job-name=misrule --array="1-$shards" --requeue --open-mode=append \
    --output="$out/logs/shard-%a.log" "$(dirname "$0")/shard.sh" "$out" "$program" "$@")
merge=$(sbatch --parsable --job-name=misrule-merge --dependency="afterany:${array%%;*}" \
    --output="$out/logs/merge.log" "$(dirname "$0")/merge.sh" "$out" "$program")
echo "$array $merge"
