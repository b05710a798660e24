"""Find out how this process was started, and how many threads it should use."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError
from hpcopt.kernels.location import is_writable, node_folder, preferred_folder
from hpcopt.team import Team, usable_cpus

# SLURM_NTASKS is no evidence: it is set in the batch script too.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")
_MPI_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMI_RANK", "PMIX_RANK", "PALS_RANKID")
ALONE = "HPCOPT_ALONE"
_REMEDY = (
    "Use that library's own mpirun, or srun with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI). "
    "To load another library, set MPI4PY_LIBMPI to its libmpi.so"
)
_INTEL_REMEDY = "Use Intel's own mpiexec, or srun with --mpi=pmi2 and I_MPI_PMI_LIBRARY set to Slurm's libpmi2.so"


def _announcements() -> Mapping[str, str]:
    """Return the environment, or nothing if the user said that this process is a task of its own."""
    return os.environ if os.environ.get(ALONE, "0") in ("", "0") else {}


def _first_number(names: Sequence[str]) -> tuple[str, int] | None:
    said = _announcements()
    return next(((name, int(said[name])) for name in names if said.get(name, "").isdigit()), None)


def announced_size() -> tuple[str, int] | None:
    """Return the variable in which a launcher said how many processes it started, and that number."""
    return _first_number(_SIZE_VARIABLES)


def announced_rank() -> int:
    return (_first_number(_RANK_VARIABLES) or ("", 0))[1]


def speaks_mpi() -> bool:
    """Say whether the launcher offers to start MPI. A plain Slurm step does not."""
    return _first_number(_MPI_VARIABLES) is not None


def one_of_mpiruns_ranks() -> bool:
    """Unlike srun, mpirun starts nothing but ranks. MPICH's and Intel's are known by MPI_LOCALNRANKS."""
    variable, size = announced_size() or ("", 0)
    return size > 1 and (variable == "OMPI_COMM_WORLD_SIZE" or "MPI_LOCALNRANKS" in os.environ)


def world_team() -> Team:
    """Return all the processes that the launcher started. A lone process never loads MPI."""
    variable, size = announced_size() or ("", 0)
    if size == 1 or (size == 0 and not {"PMIX_RANK", "PALS_RANKID"} & _announcements().keys()):
        return Team()
    from hpcopt.runtime.mpi.mpirun import cannot_join_launcher, installed_library, prepare_open_mpi

    library = installed_library()
    if cannot_join_launcher():
        raise InputError(f"the launcher speaks PMIx, as Open MPI's does, but hpcopt loaded {library}. {_REMEDY}")
    from hpcopt.runtime.mpi.collectives import MPI, MpiTeam

    if not MPI.Is_initialized():
        prepare_open_mpi()
        # Every process would warn of a foreign launcher, which is reported once below.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            MPI.Init_thread(MPI.THREAD_FUNNELED)
    if MPI.COMM_WORLD.size > 1:
        return MpiTeam()
    if size > 1:
        raise InputError(
            f"the launcher started {size} processes ({variable}), but each is alone in {library}. "
            f"{_INTEL_REMEDY if 'Intel' in library else _REMEDY}. If they are independent tasks, set {ALONE}=1"
        )
    return Team()


def team_of(comm: Any) -> Team:
    """Return the team of a user's mpi4py communicator, or of this process alone for None."""
    if comm is not None and not hasattr(comm, "Idup"):
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
    if comm is None or comm.size == 1:
        return Team()
    from hpcopt.runtime.mpi.collectives import MpiTeam
    from hpcopt.runtime.mpi.mpirun import threading_advice

    if comm.rank == 0 and (advice := threading_advice()):
        warnings.warn(advice, RuntimeWarning, stacklevel=3)
    return MpiTeam(comm)


def choose_threads(team: Team, wanted: int | None) -> list[str]:
    """Set `team.threads`, alike on all ranks, and return advice on how the job is placed."""
    wanted = None if wanted == -1 else wanted
    shares_a_step = team.size > 1 or os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    cpus = usable_cpus()
    neighbours = team.neighbour_cpus or [cpus]
    limit = min(len(cpus) / sum(bool(cpus & others) for others in neighbours), _cpu_quota() / len(neighbours))
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit() and shares_a_step:
        limit = min(limit, int(granted))
    if (granted := os.environ.get("SLURM_CPUS_ON_NODE", "")).isdigit():
        limit = min(limit, int(granted) / len(neighbours))
    own = max(int(limit), 1), len(cpus), _cpus_left_idle(neighbours)
    shares, bound, idle = zip(*team.gather(own), strict=True)
    team.threads = wanted or min(shares)
    if team.threads > min(bound) and min(bound) < (os.cpu_count() or 1):
        return [
            f"{team.threads} threads are bound to {min(bound)} CPU(s), and will take turns. "
            "Give mpirun `--bind-to none` (Open MPI), or srun `--cpus-per-task`"
        ]
    if wanted is None and min(idle) >= len(neighbours):
        return [
            f"mpirun bound each rank to {min(bound)} CPU(s) and left {min(idle)} of a node idle. "
            "Give it `--bind-to none`, or choose --threads"
        ]
    return []


def cache_advice() -> list[str]:
    if is_writable(preferred_folder()):
        return []
    fallback = f"goes to {node_folder()}" if node_folder() else "is not kept"
    return [f"{preferred_folder()} cannot be written, so newly compiled code {fallback}. Set HPCOPT_CACHE_DIR"]


def _cpus_left_idle(neighbours: list[frozenset[int]]) -> int:
    """Open MPI binds by default. Its launcher, the ranks' parent, still has all the CPUs that the job may use."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        with suppress(OSError, AttributeError):
            return len(os.sched_getaffinity(os.getppid()).difference(*neighbours))
    return 0


@cache
def _cpu_quota() -> float:
    """Return a container's limit on CPU time, in CPUs."""
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    return math.inf
