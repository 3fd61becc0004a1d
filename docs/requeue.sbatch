#!/bin/bash
# sbatch docs/requeue.sbatch lake.toml
#SBATCH --job-name=ecotone
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Five minutes before the limit, every rank gets SIGUSR1. The run writes a checkpoint and exits
# with 75, which Slurm must not take for a failure. If a rank dies, --wait ends the others.
# The same command starts the run and, after requeueing, resumes it.
srun --mpi=pmi2 --kill-on-bad-exit=0 --wait=10 \
    ecotone run "$1" --out "results/job-$SLURM_JOB_ID" --resume
status=$?
if [ "$status" -eq 75 ]; then
    exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
