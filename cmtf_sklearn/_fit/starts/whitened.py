"""Whether a fit leaves only noise, if each feature has a noise level of its own."""

from dataclasses import replace

import numpy as np

from ..._blocks.losses import SQUARED
from ..._model.objective.design import Design
from ..._model.objective.objective import Objective
from ..._model.objective.term import CPTerm, Term
from ..._utils.algebra import along
from ..._utils.support import Array
from .scree import noise_ceiling
from .singular_vectors import leading_spectra


def can_be_whitened(objective: Objective) -> bool:
    """Tell whether all blocks are standardized, and as complete as the test needs."""
    return all(
        term.units is not None
        and term.loss == SQUARED
        and term.cells.is_even_where_present
        for term in objective.terms
    )


def leaves_only_noise(objective: Objective, x: Array) -> bool:
    """Divide each feature by the size of its residuals, and look for white noise."""
    values, terms, losses = objective.split(x), [], []
    for term in objective.terms:
        axis, model = term.design.axis, term.model(term.seen(values))
        halved_squares = term.cells.row_sums(axis, SQUARED.value, model)
        if not (halved_squares > 0).all():
            return False
        scales = np.sqrt(term.block.row_counts[axis] / (2 * halved_squares))
        terms.append(_scaled_and_centred(term, scales))
        losses.append(term.block.n_observed / 2)  # the residuals now have a size of one
    whitened, rank = Objective(terms), objective.rank(x)
    spectra = leading_spectra(whitened, rank, whitened.modes)
    return sum(losses) / whitened.unit <= noise_ceiling(whitened, spectra, rank)


def _scaled_and_centred(term: Term, scales: Array) -> Term:
    design, shape = term.design, term.block.shape
    block = replace(design, whitening={design.axis: scales}).prepared(term.cells)
    if design.offsets:
        by = along(scales, design.axis, len(shape))
        pairs = zip(term.first_offsets, design.offset_shapes, strict=True)
        block = design.less_offsets(block, [by * o.reshape(each) for o, each in pairs])
    energy = block.sum_of_squares
    return CPTerm(
        name=term.name,
        modes=term.axis_names,
        block=block,
        design=Design(shape),
        scale=energy**0.5,
        energy=energy,
    )
