import ast
import builtins
import doctest
import inspect
import json
import re
from pathlib import Path

import pytest

import torchbilevel as tb
from torchbilevel._io import saving

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MOST_NOTEBOOK_BYTES = 250_000


def cells(notebook, kind):
    return [x for x in json.loads(notebook.read_text(encoding="utf-8"))["cells"] if x["cell_type"] == kind]


def prose(page):
    if page.suffix == ".ipynb":
        return "\n".join("".join(cell["source"]) for cell in cells(page, "markdown"))
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def public_names():
    """Each public function and class, under the first name that leads to it."""
    names = {}
    for module in (tb, tb.data, tb.plots, tb.primaldual, tb.pde, tb.pde.experiments):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                names.setdefault(item, f"{module.__name__}.{name}")
    return {name: item for item, name in names.items()}


PUBLIC = public_names()


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_top_to_bottom_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "STORABLE", dict(saving.STORABLE))
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_scripts_that_a_page_names_exist(page):
    scripts = re.findall(r"\b(?:scripts|tests|docs)/[\w/]+\.py", page.read_text(encoding="utf-8"))
    assert [script for script in scripts if not (ROOT / script).exists()] == []


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.name)
def test_a_notebook_is_in_the_gallery_and_holds_compressed_results(notebook):
    code = cells(notebook, "code")
    kinds = {kind for cell in code for output in cell["outputs"] for kind in output.get("data", ())}
    assert f"/{notebook.name})" in prose(ROOT / "docs" / "gallery.md")
    assert all(cell["execution_count"] for cell in code) and kinds & {"image/png", "image/jpeg"}
    assert notebook.stat().st_size < MOST_NOTEBOOK_BYTES, "run docs/render.py"


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    blocks = re.findall(r"currentmodule:: (\S+)(.*?)```", text, re.DOTALL)
    listed = [f"{module}.{x}" for module, block in blocks for x in re.findall(r"^ +([\w.]+)$", block, re.M)]
    assert sorted(listed) == sorted(PUBLIC)


def arguments(item):
    """None for a class that only inherits the constructor of a module or an exception."""
    function = item.__init__ if inspect.isclass(item) else item
    ours = inspect.isfunction(function) and function.__module__.startswith("torchbilevel")
    return list(inspect.signature(item).parameters) if ours else []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_every_argument_and_an_example(name):
    text = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n)+)", text, re.MULTILINE)
    described = re.findall(r"^    \**(\w+):", "".join(sections), re.MULTILINE)
    assert [argument for argument in arguments(PUBLIC[name]) if argument not in described] == []
    assert ">>> " in text.partition("\nExample:\n")[2]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example_imports_all_that_it_uses(name):
    """A doctest sees its module's names, but a reader who pastes it does not."""
    for test in doctest.DocTestFinder().find(PUBLIC[name], name):
        known, used = set(dir(builtins)), set()
        for node in ast.walk(ast.parse("".join(example.source for example in test.examples))):
            if isinstance(node, ast.Name):
                (used if isinstance(node.ctx, ast.Load) else known).add(node.id)
            known |= {getattr(node, field, None) for field in ("name", "asname", "arg")}
        assert used - known == set(), test.name


def test_the_list_of_scripts_names_every_one():
    text, folder = (ROOT / "scripts" / "README.md").read_text(encoding="utf-8"), ROOT / "scripts"
    assert [x for x in folder.rglob("*.py") if f"`{x.relative_to(folder).as_posix()}`" not in text] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {tb.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
