import ast
from pathlib import Path

import torchbilevel

# As in docs/architecture.md: each layer imports only from itself and from those below. The rest is at the bottom.
LAYERS = [
    {"__main__", "__init__", "_api"},
    {"_cli", "plots", "_drawing", "_metrics", "_saving", "_tiling"},
    {"_training"},
    {"_steps"},
    {"_problems"},
    {"pde"},
    {"primaldual"},
    {"data"},
    {"_operators", "_linear", "_penalties", "_prox", "_step_rules"},
]


def depth(name):
    return next((i for i, layer in enumerate(LAYERS) if name in layer), len(LAYERS))


def imports():
    root = Path(torchbilevel.__file__).parent
    for path in root.rglob("*.py"):
        source = path.relative_to(root).with_suffix("")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchbilevel"):
                for name in node.names:
                    yield source, f"{node.module}.{name.name}".split(".")[1]


def test_imports_run_one_way_except_from_a_model_to_its_solver():
    upward = {
        (source.as_posix(), target) for source, target in imports() if depth(target) < depth(source.parts[0])
    }
    assert upward == {("_problems/base", "_steps")}


def test_the_imaging_side_does_not_import_the_pde_side():
    assert {source.parts[0] for source, target in imports() if target in ("pde", "primaldual")} == {
        "pde",
        "primaldual",
    }
