"""Run one piece of work in a fresh process, and collect its times, memory and answer.

A worker is given a task's name, an input file, an output file and more arguments. It writes JSON:
`finished`, the clock when its first run ended; `peak`, its most resident bytes until then;
`seconds`, a run's time with everything loaded; and `answer`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
PYTHON = [sys.executable, "-m", "benchmarks._worker"]
R = ["Rscript", str(ROOT / "benchmarks" / "peers.R")]


@dataclass(frozen=True)
class Run:
    seconds: float
    whole: float
    megabytes: float
    answer: Any

    def row(self) -> dict[str, float]:
        return {"s": self.seconds, "process, s": self.whole, "peak MB": round(self.megabytes)}


def run(
    worker: list[str],
    task: str,
    given: Path,
    *arguments: str,
    cold: bool = False,
    once: bool = False,
) -> Run:
    """With `cold`, Numba and PyTensor start with empty caches. That, or `once`, times one run."""
    with tempfile.TemporaryDirectory() as folder:
        found = Path(folder, "found.json")
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        settings = (
            os.environ | (caches if cold else {}) | ({"REPEATS": "0"} if cold or once else {})
        )
        start = time.time()
        command = [*worker, task, given, found, *arguments]
        subprocess.run(command, check=True, cwd=ROOT, env=settings, stdout=subprocess.DEVNULL)
        result = json.loads(found.read_text())
    return Run(
        result["seconds"], result["finished"] - start, result["peak"] / 1e6, result["answer"]
    )


def peak_bytes() -> int:
    """Linux's own count. That of `getrusage` starts from the parent process's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def chosen(names: Iterable[str]) -> list[str]:
    """Those that the command line names, or else all."""
    names = list(names)
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"There is no case {sorted(unknown)}. Choose from {names}.")
    return sys.argv[1:] or names


def conclude(faults: list[str]) -> None:
    if faults:
        sys.exit(f"These times do not count: {'; '.join(faults)}.")
