"""Results on disk: one JSON file for each case and seed, and one for each study."""

import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.judge import ACCURACY
from benchmarks.models import Model

Record = dict[str, Any]
RESULTS = Path(__file__).parent / "results"
PACKAGES = {"proxmodel", "numpy", "scipy", "numba", "cvxpy", "skglm", "celer", "scikit-learn"}
PACKAGES |= {
    "dask",
    "dask-glm",
    "diffcp",
    "osqp",
    "pyportfolioopt",
    "skfolio",
    "clarabel",
    "scs",
    "piqp",
    "glum",
    "sortedl1",
    "rehline",
    "POT",
    "scikit-image",
}


def read(name: str, seed: int = 0) -> Record:
    path = RESULTS / f"seed-{seed}" / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def write(name: str, record: Record, seed: int = 0) -> None:
    path = RESULTS / f"seed-{seed}" / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(record | {"machine": machine()}, indent=1))


def fingerprint(model: Model) -> str:
    """Changes with the model's data, so that results for other data are not reused."""
    total = 0.0 if model.A is None else abs(model.A).sum()
    return f"{type(model).__name__} {total:.8g} {np.nansum(model.b**2):.8g} {model.weight:.8g}"


def error(timing: Record, best: Any) -> float:
    """The judge's error for a stored timing, against today's best known objective."""
    if "failure" in timing:
        return np.inf
    distance = np.max(np.abs(np.divide(timing["objective"], best) - 1))
    return float(np.maximum(distance, timing["violation"]))


def is_accurate(timing: Record, best: Any) -> bool:
    return error(timing, best) <= ACCURACY


def machine() -> Record:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return {
        "processor": next(names, platform.processor()),
        "cores": os.cpu_count(),
        "threads": {key: value for key, value in os.environ.items() if "_NUM_THREADS" in key},
        "python": platform.python_version(),
        "versions": {d.name: d.version for d in metadata.distributions() if d.name in PACKAGES},
    }
