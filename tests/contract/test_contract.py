"""Every configuration has every property, and the list leaves nothing out."""

import inspect
from functools import lru_cache

import pytest
from sklearn.base import BaseEstimator

import cmtf_sklearn
from cmtf_sklearn._blocks.losses import LOSSES
from cmtf_sklearn._data.storage import Storage
from cmtf_sklearn._model.preparation.offsets import KINDS
from cmtf_sklearn._model.preparation.weights import NOISE_WEIGHTS
from cmtf_sklearn.preprocessing import BlockScaler, BlockTransformer

from .checking import PROPERTIES, check
from .configurations import CONFIGURATIONS
from .fitting import Case, dataset
from .problems import AXES


def pairs():
    """Yield them all. Each configuration has one quick pair, as has each property."""
    for seed, configuration in enumerate(CONFIGURATIONS):
        for number, name in enumerate(PROPERTIES):
            is_quick = (number - seed) % min(len(CONFIGURATIONS), len(PROPERTIES)) == 0
            marks = [] if is_quick else [pytest.mark.slow]
            yield pytest.param(seed, name, marks=marks, id=f"{configuration}-{name}")


@lru_cache(maxsize=1)  # its first fit serves all its properties
def case_of(seed):
    return Case(CONFIGURATIONS[seed], seed)


@pytest.mark.parametrize(("seed", "name"), list(pairs()))
def test_property(seed, name):
    case = case_of(seed)
    is_limited = check(case, name)
    is_listed = name in case.configuration.limits
    assert is_limited == is_listed, "This limit no longer holds. Take it off the list."


def public_estimators():
    members = [getattr(cmtf_sklearn, name) for name in cmtf_sklearn.__all__]
    for module in filter(inspect.ismodule, list(members)):
        members += [getattr(module, name) for name in module.__all__]
    return [m for m in members if inspect.isclass(m) and issubclass(m, BaseEstimator)]


@pytest.mark.parametrize("estimator", public_estimators())
def test_every_parameter_is_in_some_configuration(estimator):
    named = set()
    for each in CONFIGURATIONS:
        if estimator is BlockScaler:
            named.update(each.scaler or ())
        elif estimator is BlockTransformer:
            named.update(each.transformer or ())
        elif each.estimator is estimator and each.is_factorization:
            named.update(each.options)
        elif each.estimator is estimator:
            named.update(each.outer, ["estimator"] * bool(each.options))
    assert named == set(inspect.signature(estimator).parameters)


def test_every_choice_is_in_some_configuration():
    pairs = [(each, block) for each in CONFIGURATIONS for block in each.blocks]
    assert {block for _, block in pairs} == set(AXES)
    assert {each.loss(block) for each, block in pairs} == set(LOSSES)
    assert {each.offsets(block) for each, block in pairs} == {None, *KINDS}
    weightings = {str(each.option("block_weights")) for each in CONFIGURATIONS}
    assert weightings >= {"None", "balanced", *NOISE_WEIGHTS}


def test_every_storage_is_in_some_configuration():
    def kinds(base):
        return {base}.union(*map(kinds, base.__subclasses__()))

    datasets = [dataset(each, Case(each, 0).problem) for each in CONFIGURATIONS]
    used = {type(data._storage("matrix")) for data in datasets}
    assert used == {kind for kind in kinds(Storage) if not inspect.isabstract(kind)}


def test_limits_and_refusals_name_real_properties():
    for each in CONFIGURATIONS:
        assert each.limits.keys() | each.refusals.keys() <= PROPERTIES.keys()
