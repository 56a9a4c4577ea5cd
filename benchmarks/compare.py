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
from pathlib import Path
from typing import Any

REGRESSION = {"response": "y", "covariates": ["x1", "x2", "x3", "x4"]}
SWEEPS = ("BAREB, not spatial", "BAREB, Section 4", "PPMx, 200, g_C", "PPMx, 2,000", "RPC")
FIRST_ANSWERS = {"BAREB, Section 4": {"warmup": 300, "draws": 300}, "PPMx, 200": {}}


def make(name: str) -> Any:
    import numpy as np
    import pandas as pd

    import jaxclust as jc

    folder = Path(os.environ.get("JAXCLUST_DATA", ""))
    if name == "BAREB, not spatial":
        data = np.load(folder / "bareb_example.npz")
        return jc.BAREB(data["y"], data["x"], data["z"], n_clusters=3, spatial=False)
    if name == "BAREB, Section 4":
        study = jc.BAREB.simulate(seed=1)
        return jc.BAREB(study.y, study.x, study.z, n_clusters=3)
    if name == "RPC":
        frame = pd.read_csv(folder / "rpc_example.csv")
        return jc.RPC.from_frame(frame, items=list(frame.columns[-50:]), subpopulation="subpop")
    frame = jc.PPMx.simulate(n=2000 if "2,000" in name else 200).frame
    return jc.PPMx.from_frame(frame, **REGRESSION, **({"lam": 0.5} if "g_C" in name else {}))


def sweeps(name: str) -> None:
    """Milliseconds for a sweep of one chain under `jc.jit` and `jax.jit`: the best of five runs."""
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
    state, times = programs[0](model, state, 300), ([], [])
    programs[1](model, state, 1)
    for _ in range(5):
        for program, own in zip(programs, times, strict=True):
            began = time.perf_counter()
            jax.block_until_ready(program(model, state, 100))
            own.append(10 * (time.perf_counter() - began))
    print(*(f"{min(own):.2f}" for own in times), end=" ms")


def first_answer(name: str) -> None:
    import jaxclust as jc

    repr(jc.sample(make(name), progress=False, **FIRST_ANSWERS[name]))


def _in_checkout(checkout: Path, task: str, name: str, **variables: str) -> tuple[str, float]:
    command, began = [sys.executable, "-P", __file__, task, "--only", name], time.perf_counter()
    variables = {**os.environ, **variables, "PYTHONPATH": str(checkout)}
    output = subprocess.check_output(command, env=variables, text=True)
    return output, time.perf_counter() - began


def main(task: str, checkouts: list[Path]) -> None:
    for name in SWEEPS if task == "sweeps" else FIRST_ANSWERS:
        for checkout in checkouts:
            if task == "sweeps":
                found = _in_checkout(checkout, task, name)[0]
            else:
                with tempfile.TemporaryDirectory() as cache:
                    cached = {"JAX_COMPILATION_CACHE_DIR": cache}
                    times = [_in_checkout(checkout, task, name, **cached)[1] for _ in range(2)]
                found = "{:.1f} s cold, {:.1f} s cached".format(*times)
            print(f"{name}, {checkout}: {found}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["sweeps", "first_answer"])
    parser.add_argument("--baseline", type=Path, help="the folder of another checkout")
    parser.add_argument("--only", help="run one case in this process")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only:
        {"sweeps": sweeps, "first_answer": first_answer}[options.task](options.only)
    else:
        main(options.task, [*filter(None, [options.baseline]), Path(__file__).parents[1]])
