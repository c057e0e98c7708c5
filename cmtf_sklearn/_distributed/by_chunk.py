"""Ask something of each chunk of samples on its worker, as a dataset in memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._data.dataset import CoupledDataset
from .._data.storage import Storage, in_chunks
from .._data.storage.lazy import check_reachable
from .._utils.support import Array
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
    work = partial(_answer, question, layout, np.cumsum([0, *sizes]))
    answers = sum_over_samples(chunks, work, is_large=True)
    return [answers[number] for number in range(len(sizes))]


def _answer(
    question: Callable[[CoupledDataset], Any],
    layout: CoupledDataset,
    starts: Array,
    storages: dict[str, Storage],
    number: int,
) -> dict[int, Any]:
    data, rows = layout._holding(storages), np.arange(*starts[number : number + 2])
    data._covariates = {
        name: each.take(rows) for name, each in data._covariates.items()
    }
    return {number: question(data)}
