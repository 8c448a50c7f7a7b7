"""The white level: the value that stands for full brightness, whatever the type that holds it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from torchbilevel._cli.console import complain, inform
from torchbilevel._cli.inputs import Input
from torchbilevel._core.images import UNIT_SCALE_LIMIT

# The depths that cameras have.
_LEVELS = tuple(2**bits - 1 for bits in (8, 10, 12, 14, 16))
# Floats below this are not a dark picture in [0, 1]: twelve bits that were divided by 65535 end at 1/16.
_DARKEST_UNIT_IMAGE = 1 / 8
# Floats that end this near to a camera's level were converted from its integers.
_NEAR = (0.8, 1.1)
# The next depth has four times the range, so a frame may be this much darker or brighter and still be of its camera.
_ONE_DEPTH = 4.1


class White(NamedTuple):
    level: float
    reason: str


def _found(files: Sequence[Input]) -> White:
    first = files[0]
    if first.type in ("bool", "int8", "uint8"):
        return White(1 if first.type == "bool" else 255, "")
    brightest = max(file.brightest for file in files)
    if first.kind == "float":
        brightest = brightest if brightest > 0 else -min(file.lowest for file in files)
        if brightest == 0 or _DARKEST_UNIT_IMAGE <= brightest <= UNIT_SCALE_LIMIT:
            return White(1, "")
        near = (level for level in _LEVELS if _NEAR[0] <= brightest / level <= _NEAR[1])
        return White(next(near, float(f"{brightest:.3g}")), f"the values reach {brightest:.4g}")
    extent = brightest - min(0, *(file.lowest for file in files))
    if first.bits and extent < 2**first.bits:
        return White(2**first.bits - 1, "as the metadata says")
    level = next((level for level in _LEVELS if extent <= level), extent)
    usual = level == first.library_units.span
    return White(
        level, "" if usual else f"the values span {extent:.0f}, which fits {int(level).bit_length()} bits"
    )


def _as_trained(found: White, trained: float, first: Input) -> White:
    """A dim frame from the camera that a run was learned on must not pass for one from a smaller camera."""
    if first.library_units.span == 1 or first.kind == "float":  # The type sets no scale.
        alike = 1 / _ONE_DEPTH**2 <= found.level / trained <= _ONE_DEPTH
    else:
        # A type's whole range is also what converted photographs have, and says nothing of a camera.
        alike = found.level <= trained and (
            trained < first.library_units.span or trained < _ONE_DEPTH * found.level
        )
    if alike:
        return White(trained, "as in training" if found.reason or found.level != trained else "")
    complain(
        f"warning: the run was learned on {first.kind} files whose white is {trained:g}; these seem to differ"
    )
    return White(found.level, found.reason or "the usual one")


def white_levels(
    inputs: Iterable[Input], given: float | None, trained: Mapping[str, float] | None = None
) -> dict[str, White]:
    """For each kind of file. `given` is the user's level, and `trained` are those of a run."""
    kinds: dict[str, list[Input]] = {}
    for file in inputs:
        kinds.setdefault(file.kind, []).append(file)
    whites = {}
    for kind, files in kinds.items():
        found = _found(files)
        # Beside deeper files, 8-bit ones are not what --white is meant for.
        if given and (len(kinds) == 1 or kind not in ("bool", "uint8")):
            found = White(given, "as given")
        elif trained and kind in trained:
            found = _as_trained(found, trained[kind], files[0])
        whites[kind] = found
    return whites


def whites_of_pairs(
    measured: Sequence[Input],
    clean: Sequence[Input],
    given: float | None,
    trained: Mapping[str, float] | None,
) -> dict[str, White]:
    # Clean floats may be on any scale, from which matching brings them; integers show their camera's depth.
    kinds = {file.kind for file in measured}
    whites = white_levels(
        [*measured, *(x for x in clean if x.kind != "float" or x.kind not in kinds)], given, trained
    )
    white = whites[measured[0].kind].level
    brightness = max(file.brightest for file in measured) / white
    for kind, file in {file.kind: file for file in clean if file.kind not in kinds}.items():
        # A dark picture may pass for one of fewer bits, where its partner shows that `read_image` scales both alike.
        alike = in_library_units(measured[0], white) / in_library_units(file, 1)
        brightest = max(other.brightest for other in clean if other.kind == kind)
        if min(brightness, brightest) > 0:
            own, other = (
                abs(math.log(brightest / level / brightness)) for level in (whites[kind].level, alike)
            )
            whites[kind] = White(alike, "") if other < own else whites[kind]
    return whites


def announce_whites(whites: Mapping[str, White]) -> None:
    for kind, (level, reason) in whites.items():
        if reason:
            inform(f"White is {level:g} in {kind} files ({reason}; see --white).")


def in_library_units(file: Input, level: float) -> float:
    """What a level of the file's becomes when `read_image` or `read_stack` reads it, black apart."""
    return level * file.own_units.span / file.library_units.span
