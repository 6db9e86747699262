#!/bin/bash
# sbatch docker/slurm.sbatch; when the array has ended: raresim report results
#SBATCH --job-name=raresim
#SBATCH --array=0-7
#SBATCH --gpus=1
#SBATCH --mem=16G
#SBATCH --time=02:00:00
#SBATCH --requeue

# A shard that is pre-empted or runs out of time resumes when it is run again.
# In a container: srun apptainer run --nv raresim-cuda.sif study ...
srun raresim study study.toml --out results --backend cuda --shard "$SLURM_ARRAY_TASK_ID/8"
