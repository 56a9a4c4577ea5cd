"""Every name, parameter and flag of each release is still there."""

import json

import pytest

from tests.fixtures.release1.surface import FOLDER, surface

# None stands for the old default, unless a later option (a goal, or robust) is given.
NONE_IS_THE_SAME = {"draws", "tooth_ends"}


def breaks(name, old, new):
    """How a call that suited the parameters `old` could fail under `new`, or mean another thing."""
    now = {own: (place, kind, default) for place, (own, kind, default) in enumerate(new)}
    for place, (own, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            # "unknown" only ever raised an error.
            if own != "unknown" and kind not in [other for _, other, _ in new]:
                yield f"{name} lost *{own}"
        elif own not in now:
            yield f"{name} lost {own}"
        elif kind != "KEYWORD_ONLY" and now[own][:2] != (place, kind):
            yield f"{name} moved {own}"
        elif default not in (None, now[own][2]) and not (
            own in NONE_IS_THE_SAME and now[own][2] == "None"
        ):
            yield f"{name} changed the default of {own}"
    for own in now.keys() - {own for own, _, _ in old}:
        if now[own][2] is None and not now[own][1].startswith("VAR"):
            yield f"{name} needs {own}"


@pytest.mark.parametrize("release", ["release1", "release2"])
def test_what_was_public_is_still_there(release):
    now, released = surface(), json.loads((FOLDER.parent / release / "surface.json").read_text())
    assert sorted(released.keys() - now.keys()) == []
    called = {name: old for name, old in released.items() if old is not None}
    assert [fault for name, old in called.items() for fault in breaks(name, old, now[name])] == []


X, Y = ["x", "POSITIONAL_OR_KEYWORD", None], ["y", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ([X], "f lost y"),
        ([Y, X], "f moved x"),
        ([X, [*Y[:2], "2"]], "f changed the default of y"),
        ([X, Y, ["z", "KEYWORD_ONLY", None]], "f needs z"),
    ],
)
def test_a_broken_signature_is_noticed(new, fault):
    assert fault in breaks("f", [X, Y], new)
