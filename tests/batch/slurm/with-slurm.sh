#!/usr/bin/env bash
# Runs a command beside a private one-node Slurm on 127.0.0.1, and stops it afterwards.
# Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
PATH="$PATH:/usr/sbin"
for program in munged slurmctld slurmd sbatch; do
    command -v "$program" >/dev/null || {
        echo "$program is missing: apt-get install slurmctld slurmd slurm-client munge" >&2
        exit 2
    }
done
[ "$(id -u)" = 0 ] || { echo "The private Slurm must run as root." >&2; exit 2; }

home=$(mktemp -d)
chmod 755 "$home"
export SLURM_CONF="$home/slurm.conf"
daemons=()

stop() {
    code=$?
    if [ "$code" != 0 ]; then tail -n 20 "$home"/*.log >&2 || true; fi
    if [ "${#daemons[@]}" = 3 ]; then
        timeout 10 scancel --user=root || true
        for _ in $(seq 30); do
            [ -n "$(timeout 5 squeue --noheader)" ] || break
            sleep 0.5
        done
    fi
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$home"
    exit "$code"
}
trap stop EXIT

free_port() {
    python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

mkdir "$home/state" "$home/spool"
(umask 077 && head -c 1024 /dev/urandom >"$home/munge.key")
cat >"$SLURM_CONF" <<CONF
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$home/munge.socket,cred_expire=5
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1000
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=task=1
JobAcctGatherParams=OverMemoryKill
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
SchedulerParameters=sched_interval=1,batch_sched_delay=0,max_array_tasks=3
SlurmdParameters=config_overrides
MaxArraySize=10
NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=node Default=YES State=UP GraceTime=120
PartitionName=urgent Nodes=node State=UP PriorityTier=2
PartitionName=hidden Nodes=node State=UP Hidden=YES
CONF

munged --foreground --force --key-file="$home/munge.key" --socket="$home/munge.socket" \
    --pid-file="$home/munged.pid" --seed-file="$home/munged.seed" >"$home/munged.log" 2>&1 &
daemons+=($!)
for _ in $(seq 50); do [ -S "$home/munge.socket" ] || sleep 0.1; done
slurmctld -D >"$home/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D -N node >"$home/slurmd.log" 2>&1 &
daemons+=($!)

for attempt in $(seq 60); do
    [ "$(sinfo --noheader --partition=main --format=%t 2>/dev/null)" != idle ] || break
    [ "$attempt" != 60 ] || { echo "Slurm did not come up." >&2; exit 1; }
    sleep 0.5
done
"$@"
