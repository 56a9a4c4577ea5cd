"""Sentences that say why a run with `target_ess` or `max_seconds` stopped."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def describe(settings: Mapping[str, Any]) -> list[str]:
    """The sentences for a fit with these settings; none if its run had a fixed length."""
    return [line for line in (_stop(settings), _warmup(settings)) if line]


def shortfalls(settings: Mapping[str, Any]) -> list[str]:
    """The sentences of `describe` that call for a warning."""
    missed = _missed(settings) and settings["stopped_by"] != "interrupt"
    return [line for line in (_stop(settings) * missed, _warmup(settings)) if line]


def _missed(settings: Mapping[str, Any]) -> bool:
    return settings.get("target_ess") is not None and not settings["ess"] >= settings["target_ess"]


def _stop(settings: Mapping[str, Any]) -> str:
    if "ess" not in settings:
        return ""
    cause = settings["stopped_by"]
    if cause in ("target_ess", "max_seconds"):
        text = f"Stopped by {cause}={settings[cause]:g}"
    else:
        text = "Interrupted" if cause == "interrupt" else "Stopped by the limit on draws"
    text += (
        f", after {settings['draws']:,} draws per chain and {settings['seconds']:,.0f} s."
        f" The smallest effective sample size is {settings['ess']:,.0f}"
    )
    if not _missed(settings):
        return f"{text}."
    return (
        f"{text}, short of target_ess={settings['target_ess']:g}. If the chains agree,"
        " jc.extend(fit, target_ess=...) goes on from here."
    )


def _warmup(settings: Mapping[str, Any]) -> str:
    if "warmup_asked" not in settings:
        return ""
    return (
        f"To keep to max_seconds={settings['max_seconds']:g}, warm-up ended after"
        f" {settings['warmup']:,} of {settings['warmup_asked']:,} sweeps, so the draws may still"
        " depend on the start. Allow more time."
    )
