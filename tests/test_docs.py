"""The Python examples of the README and the docs, run as a reader would run them."""

import re
from pathlib import Path
from typing import NamedTuple

import pytest

import jaxclust as jc
from jaxclust.models.protocol import MODELS

ROOT = Path(__file__).parent.parent
FENCE = re.compile(r"^(<!-- not run -->\n)?```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Example(NamedTuple):
    page: Path
    source: str
    line: int
    runs: bool

    def compile(self):
        # Padded, so that a traceback points at the line of the page.
        return compile("\n" * (self.line - 1) + self.source, str(self.page), "exec")


def examples(page):
    text = page.read_text(encoding="utf-8")
    return [
        Example(page, found[2], text.count("\n", 0, found.start(2)) + 1, not found[1])
        for found in FENCE.finditer(text)
    ]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page)]
SHORT = {"chains": 1, "warmup": 40, "draws": 40, "progress": False}


def shortened(function):
    """The same call with short chains, few folds, and only the middle value of each range."""

    def short(*arguments, **options):
        options = {
            name: value[len(value) // 2 :][:1] if isinstance(value, range) else value
            for name, value in options.items()
            if name not in ("target_ess", "thin")
        }
        options |= SHORT
        if function.__name__ == "cross_validate" or options.get("criterion") == "cv":
            options["folds"] = 2
        elif options.get("criterion") == "stability":
            options |= {"folds": 3, "chains": 2}
        return function(*arguments, **options)

    return short


@pytest.fixture
def short_runs(tmp_path, monkeypatch, quick_compile):
    monkeypatch.chdir(tmp_path)
    for name in ("sample", "sample_many", "sweep", "cross_validate"):
        monkeypatch.setattr(jc, name, shortened(getattr(jc, name)))
    extend = jc.extend
    monkeypatch.setattr(jc, "extend", lambda fit, **_: extend(fit, draws=10, progress=False))


@pytest.mark.filterwarnings("ignore::jaxclust.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, short_runs):
    namespace, kinds = {"__name__": "__main__"}, set(MODELS)
    try:
        for example in examples(page):
            code = example.compile()
            if example.runs:
                exec(code, namespace)
    finally:
        for kind in set(MODELS) - kinds:
            del MODELS[kind]


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = {name.split(".")[-1] for name in re.findall(r"^::: (\S+)", pages, re.MULTILINE)}
    assert set(jc.__all__) <= listed


def test_only_marked_examples_are_skipped(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- not run -->\n```python\na\n```\n```sh\nb\n```\n```python\nc\n```\n")
    assert [(found.source, found.line, found.runs) for found in examples(page)] == [
        ("a\n", 3, False),
        ("c\n", 9, True),
    ]
