"""What a launcher such as mpiexec or srun says of this process, read without starting MPI."""

import os
import re


def setting(*names: str) -> int:
    """The first of the environment's variables that is a whole number, or 0."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), 0)


def _has_pmix() -> bool:
    # Slurm's own variables are also set for a lone process in a batch script, and for tasks that are not MPI's.
    return "PMIX_RANK" in os.environ


def ranks() -> int:
    """How many processes were started together."""
    return setting("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", *["SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"] * _has_pmix()) or 1


def rank_on_node() -> int:
    return setting("MPI_LOCALRANKID", "OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID") if ranks() > 1 else 0


def ranks_on_node() -> int:
    if told := setting("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"):
        return told
    # Slurm lists them node by node, as in "4(x2),3".
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "") if ranks() > 1 else "")
    counts = [int(count) for count, repeats in listed for _ in range(int(repeats or 1))]
    return counts[min(setting("SLURM_NODEID"), len(counts) - 1)] if counts else 1
