"""The stopping rule of a run that has no fixed length."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jaxclust.data.settings import positive_number
from jaxclust.errors import InputError
from jaxclust.inference import hosts, memory
from jaxclust.inference.plan import MOST_SWEEPS, Plan

FEWEST_DRAWS = 10
"""The draws that are taken even when the time is up, so that there is a fit to return."""

# Estimates of the effective sample size from shorter chains are too noisy to stop on.
_FIRST_CHECK = 100
# Limits on a chain's draws. Chains in different modes would never reach a target ESS.
_MOST_DRAWS, _MOST_TIMED_DRAWS = 20_000, 100_000


@dataclass(frozen=True)
class StoppingRule:
    """The options of `sample` with these names; at least one is set."""

    target_ess: float | None
    max_seconds: float | None

    @classmethod
    def of(cls, target_ess: object, max_seconds: object) -> StoppingRule | None:
        if target_ess is None and max_seconds is None:
            return None
        return cls(
            None if target_ess is None else positive_number(target_ess, "target_ess"),
            None if max_seconds is None else positive_number(max_seconds, "max_seconds"),
        )

    def most_draws(self, plan: Plan, bytes_per_draw: int, done: int) -> int:
        """Return the default limit on a chain's draws, of which `done` are already taken."""
        wanted = _MOST_DRAWS if self.max_seconds is None else _MOST_TIMED_DRAWS
        # Half of the room, since lengthening an array copies it.
        fitting = memory.room_for_draws() // (2 * bytes_per_draw * plan.chains)
        most = min(done + wanted, fitting, (MOST_SWEEPS - plan.warmup) // plan.thin)
        return max(-hosts.largest(-most), done + 1)

    def checks(self, plan: Plan, done: int) -> Iterator[int]:
        """Yield the draws at which to check the ESS. They are fixed, so a seed gives one fit."""
        draws = _FIRST_CHECK
        while self.target_ess is not None and draws < plan.draws:
            if draws >= done and draws * plan.chains >= self.target_ess:
                yield draws
            draws += draws // 2
        yield plan.draws


def refuse_stopping_rule(options: dict[str, Any], owner: str) -> None:
    """Remove a stopping rule's options, and raise an InputError if one is set."""
    for name in ("target_ess", "max_seconds"):
        if options.pop(name, None) is not None:
            raise InputError(
                f"{owner} runs all its chains for a fixed length, and takes no {name}. Set draws, "
                f"or go on from one fit with jc.extend(fit, {name}=...)."
            )
