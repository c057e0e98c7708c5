"""One round of Dask tasks: ask every chunk a question, and add up the answers."""

import itertools
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

import dask
import numpy as np
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from ..._utils.algebra import spans
from ..._utils.support import Array
from ..base import Factors, in_numpy
from .allocator import reusing_memory

#: Takes a chunk and its rows of each factor, and returns some numbers or arrays.
Question: TypeAlias = Callable[[Any, Factors], Sequence[Any]]
#: The axes of a block that an array's first ones are. None is that of the levels.
Along: TypeAlias = tuple[int | None, ...]
#: The start and stop of a chunk along some axes.
_Place: TypeAlias = tuple[tuple[int, int | None], ...]
#: Partial sums, by the number of the answer and the place that they cover.
_Sums: TypeAlias = dict[tuple[int, _Place], Any]

# No task takes more partial sums than this, however many chunks there are.
_FAN_IN = 8


def plan_sums(
    chunks: Any,
    question: Question,
    factors: Factors,
    axes: Sequence[Along],
    finish: Callable[[list[Any]], Any] = list,
) -> Delayed:
    """Plan `finish` of the sums of the chunks' answers.

    `axes` says, for each answer, which of the block's axes its first axes are.
    There are none in an answer of which every chunk gives the whole.
    """
    # One layer, by hand: `dask.delayed` would search and merge a graph per chunk.
    token = uuid.uuid4().hex
    bounds = [
        list(itertools.pairwise([0, *itertools.accumulate(sizes)]))
        for sizes in chunks.chunks
    ]

    def place(index: tuple[int, ...], along: Along) -> _Place:
        return tuple((0, None) if a is None else bounds[a][index[a]] for a in along)

    # What all chunks need is sent once to each worker, and not with each task.
    along_cuts, whole = {}, {}
    for number, along in enumerate(axes_of(factors, chunks.ndim)):
        if any(axis is not None and chunks.numblocks[axis] > 1 for axis in along):
            along_cuts[number] = along
        else:
            whole[number] = factors[number]

    @cache  # chunks with the same rows share one object, which is then sent once
    def part(number: int, where: _Place) -> Array:
        return factors[number][_slices(where)]

    shared = DataNode(f"cmtf-work-{token}", partial(_ask, question, whole))
    level = [
        Task(
            (f"cmtf-ask-{token}", *index),
            _call,
            TaskRef(shared.key),
            _chunk(chunks, (chunks.name, *index)),
            [(n, part(n, place(index, along))) for n, along in along_cuts.items()],
            [place(index, along) for along in axes],
        )
        for index in itertools.product(*map(range, chunks.numblocks))
    ]
    tasks, level = _in_a_tree(level, token)
    name = f"cmtf-total-{token}"
    shapes = [[None if a is None else chunks.shape[a] for a in each] for each in axes]
    tasks.append(Task(name, _total, finish, shapes, *_refs(level)))
    layer = {task.key: task for task in (shared, *tasks)}
    return Delayed(name, HighLevelGraph.from_collections(name, layer, [chunks]))


def sum_over_samples(
    blocks: Mapping[Any, Any],
    work: Callable[[dict[Any, Any], int], dict[Any, Any]],
    is_large: bool,
) -> Any:
    """Sum some work over the chunks of blocks that are all cut alike, along one axis.

    It takes each block's chunk, and their number. It is sent once to each worker. If
    the result `is_large`, it is put together on the client, so that no worker holds it.
    """
    token = uuid.uuid4().hex
    shared = DataNode(f"cmtf-work-{token}", work)
    lines = zip(
        *(flatten(each.__dask_keys__()) for each in blocks.values()), strict=True
    )
    level = [
        Task(
            (f"cmtf-ask-{token}", number),
            _work,
            TaskRef(shared.key),
            tuple(blocks),
            number,
            *map(_chunk, blocks.values(), keys),
        )
        for number, keys in enumerate(lines)
    ]
    name, tasks = f"cmtf-total-{token}", list[Task]()
    if not is_large:
        tasks, level = _in_a_tree(level, token)
        level = [Task(name, _add, *_refs(level))]
    layer = {task.key: task for task in (shared, *tasks, *level)}
    graph = HighLevelGraph.from_collections(name, layer, list(blocks.values()))
    last = [Delayed(task.key, graph, layer=name) for task in level]
    return _add(*dask.compute(*last))


def _chunk(array: Any, key: Any) -> Any:
    """Refer to a chunk, or read it within the task, so that it is never spilled."""
    node = array.dask[key]
    return node if isinstance(node, Task) else TaskRef(key)


def _work(work: Any, names: tuple[Any, ...], number: int, *chunks: Any) -> _Sums:
    return _call(work, dict(zip(names, chunks, strict=True)), number)


def _in_a_tree(level: list[Task], token: str) -> tuple[list[Task], list[Task]]:
    """Return some tasks with others that add up their results, and the last few."""
    tasks = list(level)
    while len(level) > _FAN_IN:
        level = [
            Task(
                (f"cmtf-add-{token}", len(tasks), some.start), _add, *_refs(level[some])
            )
            for some in spans(len(level), _FAN_IN)
        ]
        tasks += level
    return tasks, level


def axes_of(factors: Factors, order: int) -> list[Along]:
    """Return the block's axes that each factor, and each shift, runs along."""
    axes: list[Along] = [(axis,) for axis in range(len(factors[:order]))]
    of_effects = None, *range(1, order)
    return axes + [of_effects[-shift.ndim :] for shift in factors[order:]]


def _slices(place: _Place) -> tuple[slice, ...]:
    return tuple(slice(*bounds) for bounds in place)


def _refs(tasks: Iterable[Task]) -> list[TaskRef]:
    return [TaskRef(task.key) for task in tasks]


@in_numpy
def _call(function: Callable[..., _Sums], *arguments: Any) -> _Sums:
    with reusing_memory():
        return function(*arguments)


def _ask(
    question: Question,
    whole: dict[int, Array],
    chunk: Any,
    parts: Any,
    places: list[_Place],
) -> _Sums:
    rows = whole | dict(parts)
    answers = question(chunk, [rows[number] for number in range(len(rows))])
    return dict(zip(enumerate(places), answers, strict=True))


def _add(*parts: _Sums) -> _Sums:
    sums: _Sums = {}
    for part in parts:
        for key, value in part.items():
            sums[key] = sums[key] + value if key in sums else value
    return sums


def _total(
    finish: Callable[[list[Any]], Any], shapes: list[list[int | None]], *parts: _Sums
) -> Any:
    answers: list[Any] = [None] * len(shapes)
    for (number, place), value in _add(*parts).items():
        if not place:
            answers[number] = value
            continue
        if answers[number] is None:
            sizes = itertools.zip_longest(shapes[number], value.shape)
            answers[number] = np.empty([whole or own for whole, own in sizes])
        answers[number][_slices(place)] = value  # a single row stands for all
    return finish(answers)
