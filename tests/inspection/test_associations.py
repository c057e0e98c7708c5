"""`component_associations` against SciPy's tests, and its display."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CMTFRegressor, CoupledDataset
from cmtf_sklearn.inspection import component_associations
from cmtf_sklearn.plotting import AssociationDisplay
from cmtf_sklearn.preprocessing import BlockScaler

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def study():
    """A fit of three components, of which one follows the plate and one the age."""
    rng, ids = np.random.default_rng(0), [f"s{n}" for n in range(60)]
    plates, ages = rng.integers(3, size=60), rng.uniform(20, 80, 60)
    scores = np.c_[rng.normal(4 * plates, 1), rng.normal(ages / 20, 0.3)]
    X = rng.normal(scores @ np.kron(np.eye(2), np.ones(10)), 0.3)
    data = CoupledDataset([X], labels={"sample": ids})
    known = {"plate": np.array(list("ABC"))[plates], "age": ages}
    table = pd.DataFrame(known | {"smokes": rng.random(60) < 0.5}, ids)
    return CMTF(3, offsets="features", rotation="varimax").fit(data), data, table


def test_the_figures_are_scipys(study):
    model, data, table = study
    table = table.assign(age=table.age.mask(table.age > 70))
    table.iloc[:5, 0] = None
    found, scores = component_associations(model, data, table), model.transform(data)
    assert list(found) == ["component", "covariate", "r2", "p_value", "q_value"]
    assert found.component.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    for row in found[:6].itertuples():
        known = table[row.covariate].notna().to_numpy()
        values, y = table[row.covariate][known], scores[known, row.component]
        if row.covariate == "age":
            r, p = stats.pearsonr(values, y)
        else:
            p = stats.f_oneway(*(y[values == each] for each in values.unique())).pvalue
            r = stats.pearsonr(
                pd.Series(y, values.index).groupby(values).transform("mean"), y
            )[0]
        assert_allclose([row.r2, row.p_value], [r**2, p], rtol=1e-6)
    assert_allclose(found.q_value[:6], stats.false_discovery_control(found.p_value[:6]))
    assert found[6:][["r2", "p_value", "q_value"]].isna().all(axis=None)  # it is dead


def test_unrelated_covariates_pass_one_time_in_twenty(study):
    rng = np.random.default_rng(1)
    for draw in (
        rng.normal,
        rng.lognormal,
        lambda size: rng.integers(4, size=size).astype(str),
    ):
        table = pd.DataFrame(draw(size=(60, 600)))
        found = component_associations(*study[:2], table).dropna()
        assert 0.03 < np.mean(found.p_value < 0.05) < 0.07


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_rows_are_matched_by_label_in_any_library(study, library):
    model, data, table = study
    expected = component_associations(model, data[:50], table[:50])
    columns = table[::-1].rename_axis("sample").reset_index().to_dict("list")
    module = pytest.importorskip(library)
    given = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    pd.testing.assert_frame_equal(
        component_associations(model, data[:50], given), expected
    )


def test_a_columns_type_says_whether_it_has_levels(study):
    model, data, table = study
    codes = table.plate.map({"A": 1, "B": 3, "C": 2})
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.age, unit="D")
    table = table.assign(
        number=codes,
        category=codes.astype("category"),
        date=dates,
        nullable=table.smokes.astype("boolean"),
        constant=1.0,
        own=table.index,
        empty=np.nan,
    )
    r2 = component_associations(model, data, table).pivot(
        index="component", columns="covariate", values="r2"
    )[:2]
    assert_allclose(
        r2[["category", "date", "nullable"]], r2[["plate", "age", "smokes"]]
    )
    assert r2.number[0] < 0.5 < r2.plate[0]
    assert r2[["constant", "own", "empty"]].isna().all(axis=None)


def test_bad_tables_are_refused(study):
    model, data, table = study
    for given, cause in [
        (table[1:], "no row for the sample 's0'"),
        (table[1:].reset_index(drop=True), "59 rows, but there are 60 samples"),
        (table.assign(age=np.inf), "'age' of table holds inf"),
        (table[["age", "age"]], "two columns 'age'"),
        (table.to_numpy(), "Wrap it in pandas.DataFrame"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            component_associations(model, data, given)


def test_a_sample_without_data_does_not_count(study):
    model, data, table = study
    X = np.vstack([data.blocks["block0"], np.full((30, 20), np.nan)])
    longer = pd.concat([table, table[:30]], ignore_index=True)
    with pytest.warns(UserWarning, match="Nothing is observed"):
        found = component_associations(model, X, longer)
    assert_allclose(found.r2, component_associations(model, data, table).r2)


def test_pipelines_and_supervised_estimators(study):
    _, data, table = study
    regressor = CMTFRegressor(1, estimator=study[0])
    model = make_pipeline(BlockScaler(), regressor).fit(data, table.age)
    assert component_associations(model, data, table.age).r2.item() > 0.8


def test_the_display_writes_the_clear_shares(study):
    display = AssociationDisplay.from_estimator(*study, ax=Figure().subplots())
    found = display.associations.dropna()
    assert_allclose(display.ax_.images[0].get_array().T.ravel(), 100 * found.r2)
    assert [text.get_position() for text in display.ax_.texts] == [(0, 0), (1, 1)]
