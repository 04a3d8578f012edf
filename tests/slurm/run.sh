#!/usr/bin/env bash
# Write folders of parts on a real SLURM: by a job array, and by dask-jobqueue. Not part of CI.
#
# Needs root, Debian's slurm-wlm, munge and iproute2, and dask-jobqueue beside mslt_xr:
#   bash tests/slurm/run.sh
# The one node lives in a network namespace that has only loopback, so nothing can reach it.
set -euo pipefail
if [[ ${1:-} != --inside ]]; then
    exec unshare --net bash "$0" --inside
fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # glibc resolves no name while 127.0.0.1 is the only address

here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
daemons=()
stop() {
    local status=$?
    ((status == 0)) || tail -n 20 "$work"/*.log "$work"/*.out || true
    timeout 20 scancel --user="$(id -un)" || true
    for _ in {1..20}; do [[ -n $(timeout 5 squeue --noheader) ]] && sleep 1 || break; done
    kill "${daemons[@]}" || true
    wait
    rm -rf "$work"
}
trap stop EXIT
chmod 755 "$work"
cd "$work"

mkdir state spool
export SLURM_CONF=$work/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=node Default=YES State=UP
CONF
(umask 077 && head -c 128 /dev/urandom > munge.key)
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" &> munged.log &
daemons+=($!)
for _ in {1..50}; do [[ -S munge.socket ]] && break || sleep 0.2; done
slurmctld -D &> slurmctld.log &
daemons+=($!)
slurmd -D -N node &> slurmd.log &
daemons+=($!)
for _ in {1..30}; do [[ $(sinfo --noheader --format=%t) == idle ]] && break || sleep 1; done
sinfo --version

python "$here/steps.py" write_input
cat > build.sh <<'JOB'
#!/bin/sh
#SBATCH --time=10
python -m mslt_xr build rates.nc -o array --model duration_dependent --chunks region=2 \
    --parts --share "$SLURM_ARRAY_TASK_ID/3"
JOB
echo "A job array, with one share left out:"
timeout 600 sbatch --wait --array=1,3 build.sh
if python -m mslt_xr show array; then
    exit 1
fi
echo "The whole array again:"
timeout 600 sbatch --wait --array=1-3 build.sh
grep --no-filename Wrote slurm-*.out
python "$here/steps.py" check array

echo "dask-jobqueue:"
timeout 600 python "$here/steps.py" jobqueue
python "$here/steps.py" check jobqueue
