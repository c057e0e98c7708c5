"""The loss's curvature: exact along each entry, and for average rows between them."""

import numpy as np

from ..._blocks.base import products_of_others
from ..._utils.algebra import TINY, column_means, total
from ..._utils.support import Array
from .objective import Objective


class Curvature:
    """That of an objective's losses at a point, at the cost of one pass at most."""

    def __init__(self, objective: Objective, x: Array) -> None:
        values, rank = objective.split(x), objective.rank(x)
        along_seen = objective.diagonals(x)
        weighted = {
            use: objective.terms[use.term].weight / objective.unit * use.curvature(each)
            for use, each in along_seen.items()
        }
        #: The average row's normal matrix, of shape (terms, factors, rank, rank).
        self.normal = np.zeros((*objective.incidence.shape, rank, rank))
        for term in objective.terms:
            # In a complete block it is the product of the other factors' Gram matrices.
            # Weighting their rows keeps that exact where whole slices are missing.
            grams = []
            for use in term.factor_uses:
                rows = use.seen(values[use.variable])
                grams.append((rows * _coverage(along_seen[use])).T @ rows)
            products = products_of_others(grams)
            for use, product in zip(term.factor_uses, products, strict=True):
                # The product gives the correlations, and the exact diagonal the sizes.
                ratios = column_means(weighted[use]) / (product.diagonal() + TINY)
                roots = np.sqrt(ratios)
                self.normal[use.term, use.variable] += product * np.outer(roots, roots)
        #: By variable, the curvature along each entry; one row if all rows share it.
        self.diagonals = [
            total(weighted[use] for use in variable.uses)
            for variable in objective.variables
        ]
        #: By variable, how many times the average row's curvature each row has.
        self.coverage = [_coverage(diagonal) for diagonal in self.diagonals]


def _coverage(diagonal: Array) -> Array:
    if len(diagonal) > 1:
        shares = diagonal @ (1 / (column_means(diagonal) + TINY))
        if shares.max() > (1 + 1e-5) * shares.min():
            return shares[:, None] / shares.mean() + 1e-6
    return np.ones((1, 1))
