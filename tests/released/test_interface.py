"""Programs written against release 0.1.0 keep working."""

import json
from pathlib import Path

from released_runs import arguments, flags

import torchbilevel as tb
from torchbilevel._cli.arguments import _parser

RELEASED = json.loads((Path(__file__).with_name("version_1") / "interface.json").read_text())


def test_every_released_call_takes_its_arguments_with_their_defaults():
    broken = []
    for path, old in ((path, x) for path, x in RELEASED.items() if " " not in path):
        item = tb
        for name in path.split(".")[1:]:
            item = getattr(item, name)
        new = arguments(item) if old else []
        positional = [x for x in old if x[1] == "POSITIONAL_OR_KEYWORD"]
        # An argument may gain a default, and a new one must have one.
        kept = all(x in new or (x[2] is False and x[:2] in [y[:2] for y in new]) for x in old)
        required = {x[0] for x in new if x[2] is False and not x[1].startswith("VAR")}
        in_order = [x[0] for x in new[: len(positional)]] == [x[0] for x in positional]
        broken += [] if kept and in_order and required <= {x[0] for x in old} else [path]
    assert broken == [] and len(RELEASED) > 250


def test_every_released_flag_takes_its_choices():
    present = flags(_parser())
    old = {flag: choices for flag, choices in RELEASED.items() if " " in flag}
    assert [
        flag for flag, choices in old.items() if flag not in present or set(choices) - set(present[flag])
    ] == []
