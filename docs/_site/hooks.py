"""What the site adds to MkDocs: the notebooks as pages, and maths and search that work offline."""

from __future__ import annotations

import base64
import html
import json
import re
from collections.abc import Iterator
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import material
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# A page opened from disk may not start a worker from a file, but may from a text that it holds.
_WORKER = """window.Worker = class extends Worker {
  constructor() { super(URL.createObjectURL(new Blob([%s]))); }
};
"""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(uri: str, content: str | bytes) -> None:
        files.append(File.generated(config, uri, content=content))

    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        figures: dict[str, bytes] = {}
        add(f"notebooks/{path.stem}.md", "\n\n".join(_blocks(path, figures)))
        add(f"notebooks/{path.name}", path.read_bytes())
        for name, image in figures.items():
            add(f"notebooks/{name}", image)

    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    add("_site/math.ttf", Path(str(font)).read_bytes())
    (search,) = Path(material.__file__).parent.glob("templates/**/workers/search.*.min.js")
    add("_site/iframe-worker.js", _WORKER % json.dumps(search.read_text(encoding="utf-8")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The sources link to each other as they lie in the repository."""
    markdown = re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    return markdown.replace("](../docs/", "](../")


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        tag, source = found[1], html.unescape(found[2])
        maths = convert(source, display="block" if tag == "div" else "inline")
        # The converter writes \sim as a tilde, which browsers do not space as a relation.
        maths = re.sub(r"<(m[io])>(~|&#x0007E;)</\1>", "<mo>∼</mo>", maths)
        # It passes on a command that it does not know.
        if unknown := re.search(r"\\[a-zA-Z]+", maths):
            raise PluginError(f"{page.file.src_uri}: cannot typeset {unknown[0]} in {source}")
        return f'<{tag} class="maths">{maths}</{tag}>'

    return _MATHS.sub(typeset, content)


def _blocks(path: Path, figures: dict[str, bytes]) -> Iterator[str]:
    """A notebook as Markdown, with its saved outputs. Its images go into `figures`."""
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", source)
            continue
        yield f"```python\n{source}\n```"
        for output in cell["outputs"]:
            data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "image/png" in data:
                name = f"{path.stem}-{len(figures) + 1}.png"
                figures[name] = base64.b64decode(data["image/png"])
                yield f"![{cell['metadata']['alt']}]({name})"
            elif "text/html" in data:
                yield f'<div class="output">{data["text/html"]}</div>'
            else:
                text = data.get("text/plain") or "".join(output["text"])
                yield f"```{{.text .output .no-copy}}\n{text.rstrip()}\n```"
    yield f"[Download this notebook]({path.name}){{download}}"
