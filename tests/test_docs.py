"""Every Python block of the README and the manual runs, as one program for each page.

The rest checks what the build of the manual does not.
"""

import re

import jax
import pytest

import jaxlag as jl
from tests.examples.running import figures_of
from tests.processes import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([\w./-]+\.[a-z]+)(?:#[\w-]+)?\)")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def default_precision():
    """A page has to turn float64 on for itself."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.usefixtures("default_precision")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page):
    text, names = page.read_text("utf-8"), {}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    for block in blocks:
        # The blank lines make a traceback point at the page's own line.
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(page), "exec"), names)


def test_the_reference_holds_every_public_name():
    listed = re.findall(
        r"^::: jaxlag\.(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"), re.M
    )
    assert sorted(listed) == sorted(jl.__all__)


def test_the_navigation_holds_every_page():
    listed = re.findall(r"[\w-]+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_every_linked_file_exists():
    linked = [page.parent / to for page in PAGES for to in LINK.findall(page.read_text("utf-8"))]
    assert [path for path in linked if not path.is_file()] == []


def test_the_gallery_holds_every_example():
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    scripts = {path.name for path in (ROOT / "examples").glob("*.py")} - {"common.py"}
    assert set(re.findall(r"python examples/(\w+\.py)", gallery)) == scripts


@pytest.mark.slow
def test_the_picture_in_the_readme_shows_right_answers(tmp_path):
    assert figures_of("overview", tmp_path)["largest error"] < 1e-9
