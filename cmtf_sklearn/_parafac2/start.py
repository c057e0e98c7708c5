"""The start of a fit with a varying mode.

A sample's profiles turn with its scores, so no small step changes a score's sign. The
scores begin positive, and their signs are then chosen by trial and by the other blocks.
"""

from dataclasses import replace

import numpy as np

from .._blocks.base import pair_products, unpack_pairs
from .._fit.solvers.lbfgs import lbfgs
from .._fit.solvers.point import Point
from .._fit.solvers.stopping import Run
from .._fit.starts.default import svd_start
from .._fit.starts.points import at_rank
from .._fit.starts.scree import last_elbow
from .._fit.starts.singular_vectors import Spectrum, leading_spectra
from .._model.objective.constraints import FREE, NONNEGATIVE
from .._model.objective.design import Design
from .._model.objective.equations import solve_in_turn
from .._model.objective.objective import Objective
from .._model.objective.term import CPTerm, Term
from .._utils.algebra import TINY, unit_columns
from .._utils.support import Array
from .block import Parafac2Block
from .signs import best_signs

_ROUGH = Run(lbfgs, tol=1e-4, max_iter=100)
# The most fits that follow a change of signs.
_MAX_ROUNDS = 10
# The size of a component that the singular values do not show.
_FAINT = 0.01
# Negative profiles are charged these shares of their price in turn. At the full price
# from the first, the cheapest way to be rid of one is to drop its component.
_PRICES = 0.001, 0.03, 1.0


def parafac2_start(
    objective: Objective,
    term: Term,
    block: Parafac2Block,
    *,
    rank: int,
    seed: int | None,
    may_drop: bool,
) -> tuple[Array, bool]:
    """Return a point of a least-squares objective, and whether it is near a minimum.

    A seed gives random loadings.
    """
    samples, varying, features = block.roles.names(term.modes)
    n_samples = block.shape[block.roles.samples]
    spectra, rng = (
        _spectra(objective, term, block, rank),
        np.random.default_rng(seed or 0),
    )
    bases = [each.vectors for each in spectra.values()]
    if seed is not None:
        bases = [rng.standard_normal(basis.shape) for basis in bases]
    whole = dict(zip(spectra, at_rank(bases, rank), strict=True))
    whole[samples] = rng.uniform(0.5, 1.5, (n_samples, rank))
    whole[varying] = np.eye(block.shape[block.roles.varying], rank)
    whole = {mode: unit_columns(factor)[0] for mode, factor in whole.items()}

    # Least squares would split real components over the spare ones.
    spectrum = spectra[features]
    visible = last_elbow(spectrum, rank)
    count = visible if may_drop and visible else rank
    if block.constraint.has_one_peak:
        own = _from_the_stacked_runs(objective, term, block, rank, may_drop)
        visible = count = own[features].shape[1]
        factors = {mode: factor[:, :count] for mode, factor in whole.items()} | own
    else:
        factors = {mode: factor[:, :count] for mode, factor in whole.items()}
        factors[samples] = np.full_like(factors[samples], n_samples**-0.5)
        if term.energy:
            sizes = np.sqrt(
                abs(np.resize(spectrum.values, count)) / spectrum.values.sum()
            )
            factors[varying] = factors[varying] * sizes.clip(_FAINT)
        factors |= _of_the_block_alone(
            objective, term, block, factors, spectrum.vectors
        )
    if len(objective.terms) > 1:
        starts = [factors, *_signed_by_the_others(objective, term, factors, samples)]
        points = (
            _fitted(objective, _point(objective, f, term.modes), samples)
            for f in starts
        )
        factors = _factors(objective, min(points, key=lambda point: point.value))
    whole[varying] = _FAINT * whole[varying]
    padded = {m: np.hstack([factors[m], whole[m][:, count:]]) for m in objective.modes}
    return _point(objective, padded, term.modes), visible == rank


def _spectra(
    objective: Objective, term: Term, block: Parafac2Block, rank: int
) -> dict[str, Spectrum]:
    """Return those of the modes that all samples share, with the runs stacked."""
    (samples, varying, _), stacked = (
        block.roles.names(term.modes),
        _stacked(term, block),
    )
    plain = Objective([stacked if each is term else each for each in objective.terms])
    modes = [mode for mode in objective.modes if mode not in (samples, varying)]
    return dict(zip(modes, leading_spectra(plain, rank, modes), strict=True))


def _of_the_block_alone(
    objective: Objective,
    term: Term,
    block: Parafac2Block,
    factors: dict[str, Array],
    basis: Array,
) -> dict[str, Array]:
    """Fit first without bounds on the loadings, which would trap singular vectors."""
    samples, varying, features = block.roles.names(term.modes)
    small, basis = block.compressed(basis)
    bounded = objective.nonnegative & {varying, features}
    terms = [replace(term, block=small, design=Design(small.shape))]
    relaxed = objective.constraints | dict.fromkeys(bounded, FREE)
    alone = Objective(terms, constraints=relaxed)
    x = _point(alone, factors | {features: basis.T @ factors[features]}, term.modes)
    # A long first step could carry a score past zero, from where it would not return.
    x = (
        replace(_ROUGH)
        .minimize(Objective(terms, constraints={samples: NONNEGATIVE}), x)
        .x
    )
    factors = _factors(alone, _fitted(alone, x, samples))
    factors[features] = basis @ factors[features]
    if not bounded:
        return factors
    sums = factors[features].sum(axis=0)
    if features not in bounded:
        given = [factors[mode] for mode in term.modes]
        sums = np.nansum(block.relaxed(0.0).profiles(given), (0, 1))
    for mode in varying, features:
        factors[mode] = factors[mode] * np.where(sums < 0, -1, 1)
    for share in _PRICES if varying in bounded else _PRICES[-1:]:
        terms = [replace(term, block=block.relaxed(share))]
        alone = Objective(terms, constraints=objective.constraints)
        x = _point(alone, factors, term.modes)
        factors = _factors(alone, replace(_ROUGH).minimize(alone, x))
    return factors


def _from_the_stacked_runs(
    objective: Objective, term: Term, block: Parafac2Block, rank: int, may_drop: bool
) -> dict[str, Array]:
    """Fit each run's peaks freely, and then give all runs their mean cross-product."""
    samples, varying, features = block.roles.names(term.modes)
    constraints = {
        varying: block.constraint,
        features: objective.constraints.get(features, FREE),
    }
    stacked = Objective([_stacked(term, block)], constraints=constraints)
    x = svd_start(stacked, rank, _ROUGH, may_drop=may_drop)[0]
    (rows, loadings), rank = stacked.split(x), stacked.rank(x)
    block.forget()
    profiles = np.zeros((*block.present.shape, rank))
    profiles[block.present] = rows
    sizes = np.linalg.norm(profiles, axis=1)
    overlaps = np.einsum("kjr,kjs->rs", profiles, profiles) / (sizes.T @ sizes + TINY)
    values, vectors = np.linalg.eigh(overlaps)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    blueprint = np.eye(block.shape[block.roles.varying], rank) @ root
    return {samples: sizes, varying: blueprint, features: loadings}


def _stacked(term: Term, block: Parafac2Block) -> CPTerm:
    """Return the term of the runs below each other, as one matrix."""
    return CPTerm(
        name=term.name,
        modes=tuple(block.roles.names(term.modes)[1:]),
        block=term.cells,
        design=Design(term.cells.shape),
        scale=term.scale,
        energy=term.energy,
        weight=term.weight,
    )


def _factors(objective: Objective, point: Point) -> dict[str, Array]:
    return dict(zip(objective.modes, objective.split(point.x), strict=False))


def _point(
    objective: Objective, factors: dict[str, Array], known: tuple[str, ...]
) -> Array:
    """Return the point of some factors, with the rest fitted to the `known` modes."""
    x = objective.stack([factors[mode] for mode in objective.modes])
    objective.reflect(x)
    rest = [factor for factor in objective.factors if factor.mode not in known]
    solve_in_turn(objective, rest, x, trace=_FAINT)
    return x


def _fitted(objective: Objective, x: Array, samples: str) -> Point:
    """Fit, and change signs, until no sample gains by other signs."""
    scores = objective.mode_factors[samples]

    def costs(rows: Array) -> Array:
        values, found = objective.split(point.x), np.zeros(len(rows))
        values[scores.number] = rows
        for use in scores.uses:
            term = objective.terms[use.term]
            model = term.model(term.seen(values))
            if isinstance(term.block, Parafac2Block):
                found += term.weight * term.block.sample_losses(model)
            else:
                found += term.weight * term.cells.row_sums(
                    use.place, term.loss.value, model
                )
        return found

    for _ in range(_MAX_ROUNDS):
        point = replace(_ROUGH).minimize(objective, x)
        x = point.x.copy()
        rows = objective.split(x)[scores.number]
        free = np.full(rows.shape[1], not scores.constraint.is_bounded)
        noise = 2 * point.value * objective.unit / objective.n_observed
        if (signs := best_signs(costs, rows, free, noise)).min() > 0:
            break
        rows *= signs
    return point


def _signed_by_the_others(
    objective: Objective, term: Term, factors: dict[str, Array], samples: str
) -> list[dict[str, Array]]:
    """Return factors with the scores that the other blocks suggest, if signs differ.

    Their scores are linear in a basis, so the squared scores are linear in the basis's
    products of pairs. That tells the combination without the signs (phase retrieval).
    The basis itself is tried too, which rescues one problem of signed scores in ten.
    """
    terms = [t for t in objective.terms if samples in t.modes and t is not term]
    if not terms or samples in objective.nonnegative:
        return []
    scores = factors[samples]
    (spectrum,) = leading_spectra(Objective(terms), scores.shape[1], [samples])
    basis = spectrum.vectors[:, : scores.shape[1]]
    pairs = np.linalg.lstsq(pair_products(basis), scores**2, rcond=None)[0]
    squares = unpack_pairs(pairs.T, basis.shape[1]) * (1 + np.eye(basis.shape[1]))
    found = basis @ np.linalg.eigh(squares)[1][:, :, -1].T
    for _ in range(5):
        found = basis @ (basis.T @ np.copysign(scores, found))
    signs = np.where(found * scores < 0, -1.0, 1.0)
    # A column's own sign is free, and is to suit the profiles' cross-product.
    signs *= np.where(np.linalg.eigh(signs.T @ signs)[1][:, -1] < 0, -1, 1)
    signs *= -1 if signs.sum() < 0 else 1
    if signs.min() > 0:
        return []
    plain = at_rank([basis], scores.shape[1])[0] * np.linalg.norm(scores, axis=0)
    return [factors | {samples: each} for each in (scores * signs, plain)]
