"""One round of Dask tasks: ask every chunk a question, and add up the answers."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from .._algebra import spans
from .._support import Array
from .base import Factors, in_numpy

#: Takes a chunk and its rows of each factor, and returns some numbers or arrays.
Question: TypeAlias = Callable[[Any, Factors], Sequence[Any]]
#: Partial sums, by the number of the answer and the first row that they cover.
_Sums: TypeAlias = dict[tuple[int, int], Any]

# No task takes more partial sums than this, however many chunks there are.
_FAN_IN = 16


def plan_sums(
    chunks: Any,
    question: Question,
    factors: Factors,
    axes: Sequence[int | None],
    finish: Callable[[list[Any]], Any] = list,
) -> Delayed:
    """Plan `finish` of the sums of the chunks' answers.

    `axes` says, for each answer, which axis its rows belong to. None is for an
    answer of which every chunk gives the whole.
    """
    # One layer, by hand: `dask.delayed` would search and merge a graph per chunk.
    token = uuid.uuid4().hex
    starts = [[0, *itertools.accumulate(sizes[:-1])] for sizes in chunks.chunks]
    # Chunks with the same rows share one object, which is then sent once.
    rows = [np.split(f, each[1:]) for f, each in zip(factors, starts, strict=False)]
    level = [
        Task(
            (f"cmtf-ask-{token}", *index),
            _ask,
            question,
            TaskRef((chunks.name, *index)),
            [parts[i] for parts, i in zip(rows, index, strict=False)],
            [0 if axis is None else starts[axis][index[axis]] for axis in axes],
        )
        for index in itertools.product(*map(range, chunks.numblocks))
    ]
    tasks = list(level)
    while len(level) > _FAN_IN:
        level = [
            Task(
                (f"cmtf-add-{token}", len(tasks), part.start), _add, *_refs(level[part])
            )
            for part in spans(len(level), _FAN_IN)
        ]
        tasks += level
    name = f"cmtf-total-{token}"
    lengths = [None if axis is None else chunks.shape[axis] for axis in axes]
    tasks.append(Task(name, _total, finish, lengths, *_refs(level)))
    layer = {task.key: task for task in tasks}
    return Delayed(name, HighLevelGraph.from_collections(name, layer, [chunks]))


def _refs(tasks: Iterable[Task]) -> list[TaskRef]:
    return [TaskRef(task.key) for task in tasks]


@in_numpy
def _ask(question: Question, chunk: Any, rows: Factors, starts: list[int]) -> _Sums:
    return dict(zip(enumerate(starts), question(chunk, rows), strict=True))


def _add(*parts: _Sums) -> _Sums:
    sums: _Sums = {}
    for part in parts:
        for key, value in part.items():
            sums[key] = sums.get(key, 0) + value
    return sums


def _total(
    finish: Callable[[list[Any]], Any], lengths: list[int | None], *parts: _Sums
) -> Any:
    by_answer: list[dict[int, Any]] = [{} for _ in lengths]
    for (number, start), value in _add(*parts).items():
        by_answer[number][start] = value
    return finish(
        [
            pieces[0] if length is None else _join(pieces, length)
            for pieces, length in zip(by_answer, lengths, strict=True)
        ]
    )


def _join(pieces: dict[int, Array], length: int) -> Array:
    """Stack pieces by their first rows. One of a single row stands for all of its."""
    joined = np.empty((length, *pieces[0].shape[1:]))
    for start, stop in itertools.pairwise([*sorted(pieces), length]):
        joined[start:stop] = pieces[start]
    return joined
