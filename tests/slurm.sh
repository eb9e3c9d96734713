#!/usr/bin/env bash
# Runs a sharded campaign on a one-node Slurm of its own, kills and requeues one task, and compares the
# merged digest with an unsharded run's. It needs root, and Debian's slurmctld, slurmd, slurm-client, munge
# and iproute2.
#
#     tests/slurm.sh target/release/misrule
set -euo pipefail
program=$(realpath "$1")
if [ -z "${IS_ISOLATED:-}" ]; then
    # Namespaces of its own: the daemons see only loopback, and end with this script.
    IS_ISOLATED=1 exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$program"
fi
ip link set lo up
# The resolver gives no IPv4 address unless there is one beside 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
hostname localhost
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=3
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
echo CgroupPlugin=cgroup/v1 >"$work/cgroup.conf"
mungekey --create --keyfile "$work/munge.key"
munged --force --key-file "$work/munge.key" --socket "$work/munge.socket" --pid-file "$work/munge.pid" \
    --log-file "$work/munge.log" --seed-file "$work/munge.seed"
slurmctld -D 2>"$work/slurmctld.log" &
slurmd -D 2>"$work/slurmd.log" &

await() {
    for _ in $(seq 600); do
        if eval "$1"; then return; fi
        sleep 0.3
    done
    echo "timed out waiting for: $1" >&2
    tail "$work"/*.log >&2
    exit 1
}
await 'sinfo -h -o %T 2>/dev/null | grep -qx idle'

campaign=(lease-lock --nemesis partition --seeds 9000)
read -r array _ < <("$(dirname "$0")/../ci/slurm/submit.sh" 3 "$work/out" "$program" "${campaign[@]}")
await "[ -d $work/out/shards/2 ]"
scontrol requeue "${array}_2"
await "squeue -h -j ${array}_2 -o %T | grep -q PENDING"
scontrol update "JobId=${array}_2" StartTime=now
await "[ -f $work/out/report/index.html ]"

grep -q REQUEUE "$work/out/logs/shard-2.log"
"$program" run "${campaign[@]}" --out "$work/whole" | grep '^Verdict: holds' >"$work/expected"
grep '^Verdict' "$work/out/logs/merge.log" | diff - "$work/expected"
echo "Three shards, one of them requeued, merged to the unsharded result: $(cat "$work/expected")"
