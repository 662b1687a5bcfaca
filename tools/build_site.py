"""Build the manual into site/. A broken link, a bad formula or a missing docstring is an error.

The pages are written to be read as plain Markdown in a checkout. This copies them to build/pages
with what only a site can have: the API reference, links to it, and formulas as MathML, which a
browser draws with no script. Zensical does the rest, as zensical.toml says.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import reference
from latex2mathml.converter import convert
from reference import ROOT

PAGES = ROOT / "build" / "pages"
SOURCES = ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE", "docs/**/*", "examples/*.py")
FORMULA = re.compile(r"^```math\n(.*?)^```", re.DOTALL | re.MULTILINE)


def mathml(match: re.Match[str]) -> str:
    """Return a block of TeX as MathML. Its symbols may be Unicode, which reads better as text."""
    markup = convert(match[1].replace("'", "′"), display="block")
    markup = re.sub("<mi>([−←≈·])</mi>", r"<mo>\1</mo>", markup)
    if unknown := re.search(r"\\\w+", markup):
        sys.exit(f"{unknown[0]} is not known, in the formula\n{match[1]}")
    return f'<div class="formula">{markup}</div>'


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8")


def stage(source: Path) -> None:
    name = source.relative_to(ROOT)
    if source.suffix == ".md":
        text = re.sub(r"(\]\([^):]+\.py)\)", r"\1.md)", source.read_text("utf-8"))
        write(PAGES / name, FORMULA.sub(mathml, reference.link_names(text)))
    elif source.suffix == ".py":
        write(PAGES / f"{name}.md", f"# {name}\n\n```python\n{source.read_text('utf-8')}```\n")
    elif source.is_file():
        (PAGES / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, PAGES / name)


def stage_reference() -> None:
    index = (PAGES / "docs" / "reference.md").read_text("utf-8") + "\n| page | names |\n|---|---|\n"
    for title in reference.TOPICS:
        file = f"reference/{title.lower()}.md"
        write(PAGES / "docs" / file, reference.page(title))
        names = (n for n, each in reference.objects().items() if reference.topic(each) == title)
        links = reference.link_names(", ".join(f"`{name}`" for name in sorted(names)))
        index += f"| [{title}]({file}) | {links} |\n"
    write(PAGES / "docs" / "reference.md", index)


if __name__ == "__main__":
    if faults := list(reference.faults()):
        sys.exit("\n".join(faults))
    shutil.rmtree(PAGES, ignore_errors=True)
    for pattern in SOURCES:
        for source in ROOT.glob(pattern):
            stage(source)
    stage_reference()
    settings = (ROOT / "zensical.toml").read_text("utf-8")
    for page in PAGES.glob("docs/**/*.md"):
        if f'"{page.relative_to(PAGES).as_posix()}"' not in settings:
            sys.exit(f"Add {page.relative_to(PAGES)} to nav in zensical.toml.")
    command = [sys.executable, "-m", "zensical", "build", "--strict", "--clean"]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tools")}
    build = subprocess.run(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE)
    sys.stderr.buffer.write(build.stderr)
    sys.exit(build.returncode or b"griffe:" in build.stderr)  # --strict passes a garbled docstring.
