"""Time this checkout beside another: `python -m benchmarks.compare sweeps --baseline FOLDER`.

Each figure comes from a new process, which runs this file with one checkout on its path. So the
file uses the released API alone. It runs on whatever device JAX has.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE
from typing import Any

import numpy as np

REGRESSION = {"response": "y", "covariates": ["x1", "x2", "x3", "x4"]}
SWEEPS = (
    "BAREB, not spatial",
    "BAREB, Section 4",
    "PPMx, 200, g_C",
    "PPMx, 2,000",
    "RPC",
    "Gap times",
)
_TURNS, _SWEEPS = 15, 30
FIRST_ANSWERS: dict[str, dict[str, int]] = {
    "BAREB, Section 4": {"warmup": 300, "draws": 300},
    "BAREB, robust, to its first sweep": {"chains": 1, "warmup": 0, "draws": 1},
    "PPMx, 200": {},
}
KERNELS = ("BAREB, Section 4", "BAREB, robust", "PPMx, 2,000", "Gap times", "RPC")


def make(name: str, share: float = 1.0) -> Any:
    """The case, with this `share` of its usual subjects if it is simulated."""
    import pandas as pd

    import jaxclust as jc

    folder = Path(os.environ.get("JAXCLUST_DATA", ""))
    if name == "BAREB, not spatial":
        data = np.load(folder / "bareb_example.npz")
        return jc.BAREB(data["y"], data["x"], data["z"], n_clusters=3, spatial=False)
    if name.startswith("BAREB"):
        study = jc.BAREB.simulate(seed=1, n_patients=round(80 * share))
        return jc.BAREB(study.y, study.x, study.z, n_clusters=3, robust="robust" in name)
    if name == "RPC":
        frame = pd.read_csv(folder / "rpc_example.csv")
        return jc.RPC.from_frame(frame, items=list(frame.columns[-50:]), subpopulation="subpop")
    if name == "Gap times":
        columns = {"covariates": ["age", "bmi", "female", "smoker"], "time_varying": ["dose"]}
        frame = jc.GapTimes.simulate().frame
        return jc.GapTimes.from_frame(frame, subject="id", gap="gap", event="event", **columns)
    frame = jc.PPMx.simulate(n=round(share * (2000 if "2,000" in name else 200))).frame
    return jc.PPMx.from_frame(frame, **REGRESSION, **({"lam": 0.5} if "g_C" in name else {}))


def sweeps(name: str) -> None:
    """For each line of input, the milliseconds of a sweep under `jc.jit` and `jax.jit`."""
    import jax

    import jaxclust as jc

    def run(model: Any, state: Any, count: int) -> Any:
        def step(number: int, state: Any) -> Any:
            key = jax.random.fold_in(jax.random.key(1), number)
            return model.algorithm().step(key, state)[0]

        return jax.lax.fori_loop(0, count, step, state)

    jax.config.update("jax_enable_x64", True)
    model, programs = make(name).as_jax(), (jc.jit(run), jax.jit(run))
    state = jc.jit(lambda model: model.algorithm().init(jax.random.key(0)))(model)
    state = programs[0](model, state, 300)
    programs[1](model, state, 1)
    for _ in sys.stdin:
        for program in programs:
            began = time.perf_counter()
            jax.block_until_ready(program(model, state, _SWEEPS))
            print(1000 * (time.perf_counter() - began) / _SWEEPS, end=" ")
        print(flush=True)


def first_answer(name: str) -> None:
    """Print the number of programs that were compiled. The input is the share of the subjects."""
    import jax

    import jaxclust as jc

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda kind, *_, **__: events.append(kind))
    model = make(name, float(input()))
    (fit,) = jc.sample_many([model], progress=False, **FIRST_ANSWERS[name])
    if "first sweep" not in name:
        repr(fit)
    print(sum("backend_compile" in kind for kind in events))


def kernels(name: str) -> None:
    """Print the processor's seconds from the model to its first sweep."""
    import jaxclust as jc

    input()
    model, began = make(name), time.process_time()
    jc.sample_many([model], chains=1, warmup=0, draws=1, progress=False)
    print(time.process_time() - began)


def _start(checkout: Path, task: str, name: str, **variables: str) -> subprocess.Popen[str]:
    command = [sys.executable, "-P", __file__, task, "--only", name]
    unset = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    variables = {**unset, **variables, "PYTHONPATH": str(checkout)}
    return subprocess.Popen(command, env=variables, stdin=PIPE, stdout=PIPE, text=True)


def _ask(process: Any) -> list[float]:
    print(file=process.stdin, flush=True)
    if not (answer := process.stdout.readline()):
        sys.exit("A timed process failed.")
    return [float(word) for word in answer.split()]


def compare_sweeps(name: str, checkouts: list[Path]) -> list[str]:
    """The checkouts take short turns, since a shared machine's speed drifts."""
    with ExitStack() as stack:
        processes = [stack.enter_context(_start(one, "sweeps", name)) for one in checkouts]
        turns = [[_ask(process) for process in processes] for _ in range(_TURNS + 1)][1:]
    return ["{:.2f} ms, and {:.2f} under jax.jit".format(*row) for row in np.median(turns, axis=0)]


def _time(checkout: Path, name: str, home: str, share: float) -> str:
    began = time.perf_counter()
    with _start(checkout, "first_answer", name, XDG_CACHE_HOME=home) as process:
        compilations = process.communicate(str(share))[0].strip()
    if process.returncode:
        sys.exit("A timed process failed.")
    return f"{time.perf_counter() - began:.1f} s and {compilations} compilations"


def compare_first_answers(name: str, checkouts: list[Path]) -> Iterator[str]:
    """Nothing is set, but the user's cache folder starts empty."""
    for checkout in checkouts:
        with tempfile.TemporaryDirectory() as home:
            first, second = (_time(checkout, name, home, share) for share in (1.0, 0.97))
        yield f"{first}; then on 3% fewer subjects {second}"


def compare_kernels(name: str, checkouts: list[Path]) -> Iterator[str]:
    """Count the fused kernels in XLA's optimised programs, without a cache."""
    for checkout in checkouts:
        with tempfile.TemporaryDirectory() as folder:
            flags = f"--xla_dump_to={folder} --xla_dump_hlo_as_text --xla_dump_emitter_re=none"
            with _start(checkout, "kernels", name, XLA_FLAGS=flags, JAXCLUST_CACHE="0") as process:
                (seconds,) = _ask(process)
            programs = Path(folder).glob("*after_optimizations.txt")
            count = sum(program.read_text().count(" fusion(") for program in programs)
        yield f"{count} kernels, and {seconds:.1f} CPU seconds to the first sweep"


TASKS: dict[str, tuple[Any, Any, Iterable[str]]] = {
    "sweeps": (sweeps, compare_sweeps, SWEEPS),
    "first_answer": (first_answer, compare_first_answers, FIRST_ANSWERS),
    "kernels": (kernels, compare_kernels, KERNELS),
}


def main(task: str, word: str, checkouts: list[Path]) -> None:
    _, compare, names = TASKS[task]
    for name in (name for name in names if word in name):
        for checkout, found in zip(checkouts, compare(name, checkouts), strict=True):
            print(f"{name}, {checkout}: {found}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("word", nargs="?", default="", help="part of a case's name")
    parser.add_argument("--baseline", type=Path, help="the folder of another checkout")
    parser.add_argument("--only", help="run one case in this process")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only:
        TASKS[options.task][0](options.only)
    else:
        main(
            options.task,
            options.word,
            [*filter(None, [options.baseline]), Path(__file__).parents[1]],
        )
