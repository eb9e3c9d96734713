#!/usr/bin/env bash
# One task of the array that submit.sh starts.
out=$1 program=$2
shift 2
exec "$program" run "$@" --shard auto --jobs "${SLURM_CPUS_PER_TASK:-1}" --out "$out/shards/$SLURM_ARRAY_TASK_ID"
