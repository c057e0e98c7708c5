"""Ask something of each chunk of samples on its worker, as a dataset in memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from .._data.dataset import CoupledDataset
from .._data.storage import Storage, in_chunks
from .._data.storage.lazy import check_reachable
from .cuts import sample_chunks

_Answer = TypeVar("_Answer")


def by_chunk(
    question: Callable[[CoupledDataset], _Answer], data: CoupledDataset
) -> list[_Answer]:
    """Return the answers in order, from one round. Other data is one chunk, here.

    All blocks must have the samples. Chunks have no labels.
    """
    if (sizes := sample_chunks(data)) is None:
        return [question(data)]
    from .._blocks.chunked.sums import sum_over_samples

    chunks = {}
    for name, storage in data._storages.items():
        axis = data.modes[name].index(data.sample_mode)
        chunks[name] = in_chunks(storage, axis, sizes).of_chunks()
        check_reachable(f"Block {name!r}", chunks[name])
    layout = data._holding({}, labels={})
    answers = sum_over_samples(
        chunks, partial(_answer, question, layout), is_large=True
    )
    return [answers[number] for number in range(len(sizes))]


def _answer(
    question: Callable[[CoupledDataset], Any],
    layout: CoupledDataset,
    storages: dict[str, Storage],
    number: int,
) -> dict[int, Any]:
    return {number: question(layout._holding(storages))}
