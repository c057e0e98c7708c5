"""Check how blocks are named and coupled."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._utils.checks import by_block, check_mode_names
from .._utils.support import Modes
from .adapters.base import FIRST_MODE


def check_modes(names: Sequence[str], given: Any) -> Modes | None:
    """Return every block's modes, if they are given."""
    if given is None:
        return None
    given = by_block("modes", given, names)
    return {name: check_mode_names(name, given.get(name)) for name in names}


def modes_for(name: str, ndim: int, given: Modes | None) -> tuple[str, ...]:
    """Return one block's modes; by default, blocks share their first axis."""
    if given is None:
        return (FIRST_MODE, *(f"{name}_{axis}" for axis in range(1, ndim)))
    if len(given[name]) != ndim:
        raise ValueError(
            f"Block {name!r} has {ndim} axes but {len(given[name])} modes, "
            f"{given[name]}. Name one mode for each axis."
        )
    return given[name]


def check_sizes(blocks: Mapping[str, Any], modes: Modes) -> dict[str, int]:
    """Return each mode's size, or raise if two of its axes differ."""
    seen: dict[str, tuple[str, int]] = {}
    for name, block in blocks.items():
        for mode, size in zip(modes[name], block.shape, strict=True):
            first, expected = seen.setdefault(mode, (name, size))
            if size != expected:
                raise ValueError(
                    f"Mode {mode!r} has size {expected} in block {first!r} but {size} "
                    f"in block {name!r}. Add NaN rows for what a block lacks, or join "
                    "labelled tables with CoupledDataset.from_frames. For another "
                    "grid, pass maps. If each matrix is the run of one sample, their "
                    "list is one block: CoupledDataset([runs])."
                )
    return {mode: int(size) for mode, (_, size) in seen.items()}


def check_connected(modes: Modes) -> None:
    """Raise unless shared modes link every block to the first."""
    first, *apart = modes
    reached = set(modes[first])
    while linked := [name for name in apart if reached & set(modes[name])]:
        reached.update(*(modes[name] for name in linked))
        apart = [name for name in apart if name not in linked]
    if apart:
        raise ValueError(
            f"Block {apart[0]!r} shares no mode with block {first!r} or the blocks "
            "coupled to it. Give their common axis the same name in modes, or fit "
            "them separately."
        )
