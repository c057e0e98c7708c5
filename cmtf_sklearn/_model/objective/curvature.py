"""The loss's curvature: exact along each entry, and for average rows between them."""

import numpy as np

from ..._blocks.base import products_of_others
from ..._utils.algebra import column_means, total
from ..._utils.support import Array
from .objective import Objective


class Curvature:
    """That of an objective's losses at a point, at the cost of one pass at most."""

    def __init__(self, objective: Objective, x: Array) -> None:
        slots, rank = objective.split(x), objective.rank(x)
        #: The average row's normal matrix, for each term and each wide slot.
        self.normal = np.zeros((*objective.incidence.shape, rank, rank))
        by_term = []
        for index, seen in enumerate(objective.diagonals(x)):
            term, own = objective.terms[index], objective.slots[index]
            weight = term.weight / objective.unit
            by_term.append([weight * each for each in term.unmapped(seen, 2)])
            # The correlations are exact where whole slices are missing or weighted.
            grams = [
                (rows * _coverage(diagonal)).T @ rows
                for rows, diagonal, _ in zip(
                    objective.seen(index, slots), seen, own, strict=False
                )
            ]
            for place, gram in enumerate(products_of_others(grams)):
                ratios = column_means(by_term[-1][place]) / (gram.diagonal() + 1e-200)
                self.normal[index, own[place]] += gram * np.outer(*[ratios**0.5] * 2)
        #: For each slot, the curvature along each entry; one row if all rows share it.
        self.diagonals = list(map(total, objective.by_slot(by_term)))
        #: For each slot, how many times the average row's curvature each row has.
        self.coverage = list(map(_coverage, self.diagonals))


def _coverage(diagonal: Array) -> Array:
    if len(diagonal) > 1:
        shares = diagonal @ (1 / (column_means(diagonal) + 1e-200))
        if shares.max() > (1 + 1e-5) * shares.min():
            return shares[:, None] / shares.mean() + 1e-6
    return np.ones((1, 1))
