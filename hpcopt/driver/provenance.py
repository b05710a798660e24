"""What a result records about its data and its software."""

import platform
import sys
from typing import Any

from hpcopt.datasets.fingerprint import fingerprint
from hpcopt.datasets.shard import Coding, Shard
from hpcopt.kernels.cache import version_of
from hpcopt.results.result import Result
from hpcopt.team import Team
from hpcopt.version import __version__


def identify_data(shard: Shard, team: Team, dtype: str | None, hashed: bool) -> dict[str, Any]:
    """Call it before the shard is copied. Hashing costs a pass, and only a file needs it."""
    return {
        "source": shard.source,
        "rows": shard.total_rows,
        "features": shard.features,
        "entries": int(team.combined(shard.indptr[-1]) if shard.nonzeros is None else shard.nonzeros.sum()),
        "dtype": dtype or shard.values.dtype.name,
        "fingerprint": fingerprint(shard, team) if hashed else None,
    }


def coding_of(result: Result) -> Coding:
    return Coding(result.attributes.get("coding", {}), result.group("coding"))


def versions() -> dict[str, str]:
    loaded = [name for name in ("numpy", "scipy", "h5py", "mpi4py") if name in sys.modules]
    libraries: dict[str, str] = {name: getattr(sys.modules[name], "__version__", "unknown") for name in loaded}
    return {"hpcopt": __version__, "python": platform.python_version(), "numba": version_of("numba"), **libraries}
