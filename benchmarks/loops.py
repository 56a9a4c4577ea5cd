"""Read a sweep's program as an accelerator would get it. Nothing is compiled or run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxclust.models.blocks import Phase

CHAINS = 4
# What a loop without a fixed length is taken to run.
WHILE_ITERATIONS = 3


def sweep_program(model: Any) -> Any:
    """The jaxpr of one sweep of four vmapped chains."""
    model, keys = model.as_jax(), jax.random.split(jax.random.key(0), CHAINS)
    states = jax.eval_shape(jax.vmap(model.initial_state), keys)

    def sweep(model: Any, keys: Any, states: Any, phase: Phase) -> Any:
        return jax.vmap(lambda key, state: model.transition(key, state, phase))(keys, states)

    return jax.make_jaxpr(sweep)(model, keys, states, Phase(np.int32(0), np.int32(0))).jaxpr


def _parts(equation: Any) -> list[Any]:
    """The programs inside an equation. Of a choice by platform, only that for CUDA."""
    if platforms := equation.params.get("branches_platforms"):
        place = next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)
        return [equation.params["branches"][place].jaxpr]
    return list(core.jaxprs_in_params(equation.params))


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for part in _parts(equation):
            yield from equations(part)


def iterations(jaxpr: Any) -> Counter[str]:
    """Loop iterations in sequence, by block. An outer loop's own iterations count too."""
    total: Counter[str] = Counter()
    for equation in jaxpr.eqns:
        name, parts = equation.primitive.name, [iterations(part) for part in _parts(equation)]
        if name == "cond":
            parts = [max(parts, key=Counter.total)]
        times = {"scan": equation.params.get("length"), "while": WHILE_ITERATIONS}.get(name)
        block = str(equation.source_info.name_stack).replace("vmap(", "").partition(")")[0]
        block = block.partition("/")[0]
        total[block] += times or 0
        for part in parts:
            for inner, count in part.items():
                total[block or inner] += count * (1 if times is None else times)
    return +total
