"""What `extend` and `partial_fit` do to a fitted model."""

import numpy as np

from ..._data.dataset import CoupledDataset
from ..._data.factors import CoupledFactors
from ..._model.objective.unimodality import Unimodal
from ..._utils.support import Array
from ..new_samples.fitted_model import FittedModel
from ..new_samples.placement import Placement
from . import checks
from .batch import Batch, find_units
from .growth import Matches, coordinates, grown, needs_labels
from .past import with_margins
from .rounds import Rounds

# The rounds end at these relative changes. Later entries move a learned row again.
_EXTEND_TOL, _UPDATE_TOL = 1e-4, 1e-2


def extended(fitted: FittedModel, data: CoupledDataset) -> CoupledFactors:
    """Return the model with rows for the data's new labels. The others stay."""
    matches = Matches.of(fitted.model, data)
    if matches.sizes == matches.n_known and data.sample_mode not in matches.targets:
        raise ValueError(
            f"Mode {data.sample_mode!r} has no labels. {needs_labels('extend')}"
        )
    batch = Batch.of(data, matches)
    model = _with_batch(fitted, data, matches, batch, learns=False).model
    checks.warn_of_ignored_entries(batch)
    return model


def updated(fitted: FittedModel, data: CoupledDataset) -> FittedModel:
    """Return the model after more entries, with its posterior so far as their prior."""
    matches = Matches.of(fitted.model, data, new_samples=fitted.sample_mode)
    return _with_batch(fitted, data, matches, Batch.of(data, matches), learns=True)


def _with_batch(
    fitted: FittedModel,
    data: CoupledDataset,
    matches: Matches,
    batch: Batch,
    *,
    learns: bool,
) -> FittedModel:
    whole = grown(with_margins(fitted), data, matches)
    constant = find_units(whole, batch)
    rounds = Rounds(whole, batch, matches.n_known, learns=learns)
    if learns:
        checks.warn_of_missing_effects(whole, batch)
        checks.warn_of_far_entries(rounds, batch)
        rounds.settle(_UPDATE_TOL)
        rounds.count_entries()
    else:
        rounds.settle(_EXTEND_TOL)
    _place_as_transform(rounds.now, batch, learns=learns)
    batch.put_back(rounds.now, whole)
    if learns:
        checks.warn_of_repeats(whole, batch, rounds.moves)
    for name, positions in constant.items():
        for whitening in whole.noise_levels[name]["whitening"].values():
            whitening[positions] = 0
    for mode, prior in whole.priors.items():
        if prior["unimodal"] and mode in rounds.moves:
            _keep_one_peak(whole.model, mode, batch.positions[mode][rounds.moves[mode]])
    return whole


def _place_as_transform(part: FittedModel, batch: Batch, *, learns: bool) -> None:
    """Give new samples that lack a block the rows that its calibration expects."""
    mode, data = part.sample_mode, batch.data
    blocks = {name: axes for name, axes in data.modes.items() if axes.count(mode) == 1}
    is_in_a_graph = learns and any(axes.count(mode) > 1 for axes in data.modes.values())
    if not (blocks and part.calibrations) or is_in_a_graph:
        return
    has_it = {
        n: data._storage(n).moments([axes.index(mode)], 0)[0].ravel() > 0
        for n, axes in blocks.items()
    }
    has_all = np.all(
        [has_it.get(n, False) & batch.is_new[mode] for n in part.calibrations], axis=0
    )
    loose = np.flatnonzero(batch.is_new[mode] & ~has_all)
    if not loose.size:
        return
    samples = data._only(blocks)._take(mode, loose)
    samples.sample_mode = mode
    placer = part.for_new_rows(mode)
    rows = Placement(placer, samples).whole_rows()
    part.model.factors[mode][loose] = placer.factor(rows)
    for name, column in placer.own_columns.items():
        axis = part.model._axes[name].index(mode)
        part.model.offsets[name][1 + axis].reshape(-1)[loose] = rows[:, column]


def _keep_one_peak(model: CoupledFactors, mode: str, moved: Array) -> None:
    """Move some rows of a mode as little as leaves its columns unimodal."""
    factor = model.factors[mode]
    rows, weights = factor.astype(float), np.ones((len(factor), 1))
    weights[moved] = 0
    places = coordinates(model._labelling, mode, len(factor), "unimodal")
    Unimodal.along(places).project(rows, weights=weights)
    factor[moved] = rows[moved]
