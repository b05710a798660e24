#!/bin/bash
# A scaling study as a job array whose indices are the numbers of ranks. The arguments are those of `sweep`:
#
#     sbatch slurm/scaling.sbatch jobs/scaling.toml --data train.svm --out scaling
#     sbatch --array=1,4,16,64 --ntasks=64 slurm/scaling.sbatch jobs/scaling.toml --out scaling
#     hpcopt analyze scaling/*.h5 --out scaling/report
#
# Every task reserves --ntasks, which must cover the largest index; `hpcopt sweep --slurm` reserves only what each
# case uses. Submitting again skips what is finished. Submit it from the Python environment that holds hpcopt.

#SBATCH --job-name=hpcopt-scaling
#SBATCH --array=1,2,4,8
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120

# The sweep calls srun for each case, and passes the time limit's signal on to it.
exec python -m hpcopt sweep "$@" --ranks "$SLURM_ARRAY_TASK_ID" --threads "$SLURM_CPUS_PER_TASK"
