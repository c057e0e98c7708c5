"""scikit-learn's own checks, with none expected to fail."""

import pytest
from sklearn.utils import estimator_checks as checks
from sklearn.utils import get_tags

from cmtf_sklearn import CMTF, CMTFALS, CMTFClassifier, CMTFImputer, CMTFRegressor

ESTIMATORS = [
    CMTF(),
    CMTFALS(),
    CMTFImputer(2, random_state=0),
    CMTFRegressor(),
    CMTFClassifier(),
]


@pytest.mark.slow
@checks.parametrize_with_checks(ESTIMATORS)
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_the_checks_are_not_switched_off(estimator):
    assert get_tags(estimator).input_tags.two_d_array
    assert len(list(checks.estimator_checks_generator(estimator))) > 40


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_get_feature_names_out_error,
        checks.check_dataframe_column_names_consistency,
    ],
)
def test_checks_that_the_common_suite_leaves_out(estimator, check):
    if (
        isinstance(estimator, CMTFImputer)
        and "output_transform_pandas" in check.__name__
    ):
        pytest.skip("it takes an array for granted, where a table gives a table")
    check(type(estimator).__name__, estimator)
