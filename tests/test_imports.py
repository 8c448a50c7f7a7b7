"""The layout of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import torchbilevel

ROOT = Path(torchbilevel.__file__).parent
# Each imports only from itself and from those after it.
ORDER = [
    *("__main__", "_cli", "plots", "_api", "_training", "_noise", "_models", "pde", "primaldual", "_steps"),
    *("_operators", "_functionals", "_linear", "data", "_io", "_accelerate", "_core"),
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_bytes()
    )
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}
# Those of named tuples, and of PyTorch.
OTHER_LIBRARIES = {"_asdict", "_fields", "_replace"} | {
    *(
        "_C",
        "_are_functorch_transforms_active",
        "_forward_hooks",
        "_is_zerotensor",
        "_non_persistent_buffers_set",
    ),
    *("_is_avx512_bf16_supported", "_schema", "_unsafe_masked_index"),
}


def imports(module):
    """Each module that ``module`` imports, wherever it does so, with the name that it takes from there."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchbilevel."):
            source = node.module.removeprefix("torchbilevel.")
            for name in (alias.name for alias in node.names):
                yield (f"{source}.{name}", "") if f"{source}.{name}" in TREES else (source, name)


def layer(module):
    return ORDER.index(module.split(".")[0])


def test_imports_run_down_only():
    assert [(module, x) for module in TREES for x, _ in imports(module) if layer(x) < layer(module)] == []


def test_no_imports_form_a_circle():
    graph = {module: {x for x, _ in imports(module)} for module in TREES}
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


def test_the_imaging_side_does_not_import_the_pde_side():
    users = {module for module in TREES for x, _ in imports(module) if x.startswith(("pde", "primaldual"))}
    assert {module.split(".")[0] for module in users} == {"pde", "primaldual"}


def test_no_module_reads_anothers_private_names():
    found = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {x.name for x in nodes if isinstance(x, ast.FunctionDef)}
        stored = [x for x in nodes if isinstance(getattr(x, "ctx", None), ast.Store)]
        own |= {getattr(x, "attr", None) or getattr(x, "id", None) for x in stored}
        used = {x.attr for x in nodes if isinstance(x, ast.Attribute)} - own - OTHER_LIBRARIES
        used |= {name for _, name in imports(module)}
        found += [(module, name) for name in used if name.startswith("_") and not name.startswith("__")]
    assert found == []
