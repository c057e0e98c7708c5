"""Check all of an estimator's parameters against the data, once."""

from typing import Any

from .._data.dataset import CoupledDataset
from .._fit.options import Options
from .._model.preparation.weights import NOISE_WEIGHTS
from .._model.variational.noise_levels import LEVELS
from .._model.variational.updates import Updates
from .._parafac2.checks import check_varying
from . import mode_options, parameters
from .covariate_checks import with_effects
from .inputs import check_size


def check_options(estimator: Any, data: CoupledDataset) -> Options:
    """Return those of a `CMTF` or a `CMTFALS`, or raise."""
    names = list(data.blocks)
    rank = parameters.check_count(estimator.n_components, "n_components")
    check_size(data, rank)
    loss, sparsity = estimator._loss_and_sparsity()
    weights = parameters.check_block_weights(estimator.block_weights, names)
    weighting = weights if isinstance(weights, str) else "given"
    nonnegative = mode_options.check_nonnegative(
        estimator.nonnegative, list(data._sizes)
    )
    unimodal = mode_options.check_unimodal(estimator.unimodal, data)
    nonnegative = nonnegative.union(unimodal)
    fixed = mode_options.check_fixed(estimator.fixed, data, rank)
    covariates, offsets = (
        with_effects(data),
        parameters.check_offsets(estimator.offsets, names),
    )
    if covariates:  # effects are departures from offsets, as from an intercept
        offsets = dict.fromkeys(data._blocks_of_samples, "features") | offsets
    options = Options(
        rank=rank,
        losses=parameters.check_losses(loss, names),
        offsets=offsets,
        covariates=covariates,
        block_weights=weights,
        alpha=parameters.check_alpha(estimator.alpha),
        sparsity=sparsity,
        updates=Updates(
            shrinkage=estimator.alpha == "auto",
            block_noise=weighting in NOISE_WEIGHTS,
            noise_levels=LEVELS.get(NOISE_WEIGHTS.get(weighting, "")),
        ),
        nonnegative=nonnegative,
        unimodal=unimodal,
        fixed=fixed,
        smooth=mode_options.check_smooth(estimator.smooth, data, fixed),
        varying=estimator.varying,
        rotates=_check_rotation(estimator.rotation),
        run=estimator._run(constrained=bool(nonnegative)),
        init=parameters.check_init(estimator.init),
        n_init=parameters.check_count(estimator.n_init, "n_init"),
        warm_start=parameters.check_flag(estimator.warm_start, "warm_start"),
        rng=parameters.check_seed(estimator.random_state),
        n_jobs=parameters.check_n_jobs(estimator.n_jobs),
        verbose=parameters.check_verbose(estimator.verbose),
    )
    check_varying(options, data)
    if options.rotates and (cause := _fixes_the_components(options, data)):
        raise ValueError(
            "rotation='varimax' is for matrices that share only the samples, whose "
            f"components can be mixed freely. But {cause}. Leave rotation out."
        )
    return options


def _check_rotation(rotation: Any) -> bool:
    return rotation is not None and bool(
        parameters.check_choice(rotation, "rotation", ["varimax"], " or None")
    )


def _fixes_the_components(options: Options, data: CoupledDataset) -> str:
    """Return what stands in the way of a rotation, if anything does."""
    owners: dict[str, str] = {}
    for name, modes in data.modes.items():
        if len(modes) > 2:
            return f"block {name!r} is a tensor, which fixes them already"
        if modes.count(data.sample_mode) != 1:
            return f"block {name!r} does not have the sample mode exactly once"
        (mode,) = set(modes) - {data.sample_mode}
        if owners.setdefault(mode, name) != name:
            return f"blocks {owners[mode]!r} and {name!r} share mode {mode!r} too"
    for name in "unimodal", "nonnegative", "fixed", "sparsity":
        if getattr(options, name):
            return f"{name} fixes them already"
    return ""
