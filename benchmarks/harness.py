"""What every benchmark shares: its options, a process with a time cap, and the results file."""

import fcntl
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import psutil

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results.json"
PACKAGES = ["numpy", "numba", "gpboost", "gamrs", "numpyro"]


@dataclass
class Options:
    """A benchmark is a function of these that yields the rows of its table."""

    quick: bool = False
    scale: float = 1.0
    bambi: str | None = None
    stored: dict | None = None  # earlier results of the peers, to use in place of running them
    peers: dict = field(default_factory=dict)

    def size(self, usual, quick):
        return quick if self.quick else usual

    def repeats(self, usual, quick=2):
        return quick if self.quick else max(round(usual * self.scale), 2)

    def peer(self, label, run):
        """A peer's figures, which are kept so that a later run need not repeat them."""
        self.peers[label] = run() if self.stored is None else self.stored.get(label)
        return self.peers[label]


def apart(function, *arguments, cap=120):
    """The call's result, from a new process. Raises TimeoutError after `cap` seconds."""
    context = get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(theirs, function, arguments))
    process.start()
    theirs.close()
    try:
        if not ours.poll(cap):
            raise TimeoutError(f"stopped after {cap:.0f} s")
        result = ours.recv()
        process.join(2)
        return result
    except EOFError:
        raise RuntimeError("failed") from None  # the process has printed why
    finally:
        if process.is_alive():
            for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.join()


def _send(pipe, function, arguments):
    warnings.simplefilter("ignore", UserWarning)
    pipe.send(function(*arguments))


def timed(function, *arguments, **options):
    start = perf_counter()
    return function(*arguments, **options), perf_counter() - start


def best_of(run, once_past=5):
    """The last result, and the best time of up to 15 runs in 1.5 s. A slow call is run once."""
    times = []
    while not times or (len(times) < 15 and sum(times) < (once_past if len(times) < 2 else 1.5)):
        result = None  # so that two results never share the peak
        with warnings.catch_warnings(action="ignore"):
            result, seconds = timed(run)
        times.append(seconds)
    return result, {"seconds": min(times), "megabytes": peak_megabytes()}


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def rows_of(table, *index):
    """A frame's rows, with its index under the given names."""
    return table.rename_axis(list(index)).reset_index().to_dict("records")


def load(path=RESULTS):
    return json.loads(path.read_text(encoding="utf-8") or "{}") if path.exists() else {}


def store(path, key, entry):
    """Replaces one key. The lock lets two runs share the file."""
    with path.open("a", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        entries = _plain(load(path) | {key: entry})
        lines = [
            f"{json.dumps(name)}: {json.dumps(entries[name], ensure_ascii=False)}"
            for name in sorted(entries)
        ]
        file.truncate(0)
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def _plain(value):
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if abs(value) < float("inf") else None
    return value


def environment():
    cpus, model = Path("/proc/cpuinfo"), platform.processor()
    if cpus.exists() and "model name" in (text := cpus.read_text()):
        model = text.split("model name")[1].split("\n")[0].strip("\t :")
    memory = psutil.virtual_memory().total / 2**30
    own = (ROOT / "countvi" / "_version.py").read_text().split('"')[-2]
    versions = {"countvi": own, "Python": platform.python_version()}
    for name in PACKAGES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    if shutil.which("Rscript"):
        script = (
            'cat("R", format(getRversion()), "R_BLAS", basename(dirname(extSoftVersion()["BLAS"])))'
            '; for (p in c("mgcv", "glmmTMB")) try(cat("", p, format(packageVersion(p))))'
        )
        words = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True).stdout
        versions |= dict(zip(words.split()[::2], words.split()[1::2], strict=False))
    return {"machine": f"{model}, {os.cpu_count()} cores, {memory:.0f} GB", "versions": versions}
