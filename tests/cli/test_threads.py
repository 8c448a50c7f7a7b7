import gc
import sys

import pytest

from torchbilevel import _cli
from torchbilevel._cli.threads import spin_less_if_busy


@pytest.mark.parametrize(
    ("load", "given", "added"),
    [
        ("0.9 0.5 0.1 2/140 77", {}, {"GOMP_SPINCOUNT": "1000"}),
        ("0.9 0.5 0.1 1/140 77", {}, {}),
        ("0.9 0.5 0.1 2/140 77", {"GOMP_SPINCOUNT": "5"}, {}),
        ("0.9 0.5 0.1 2/140 77", {"OMP_WAIT_POLICY": "ACTIVE"}, {}),
        ("", {}, {}),
        (None, {}, {}),
    ],
)
def test_threads_spin_less_only_beside_another_program_and_unless_told_otherwise(
    tmp_path, load, given, added
):
    if load is not None:
        (tmp_path / "load").write_text(load)
    environment = dict(given)
    spin_less_if_busy(environment, tmp_path / "load")
    assert environment == given | added


@pytest.mark.parametrize("is_program", [True, False])
def test_the_command_freezes_its_imports_only_as_a_program_and_goes_on_collecting(monkeypatch, is_program):
    frozen = []
    monkeypatch.setattr(gc, "freeze", lambda: frozen.append(True))
    monkeypatch.setattr(_cli, "spin_less_if_busy", lambda _: None)
    if is_program:
        monkeypatch.delitem(sys.modules, "torch")
    with pytest.raises(ImportError):
        _cli._imported("no_such_module")
    assert (bool(frozen), gc.isenabled()) == (is_program, True)
