"""Labels that are easily joined wrongly, or not at all."""

import datetime
import pickle
import unicodedata
import uuid
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

from cmtf_sklearn import CMTF, CoupledDataset, CoupledFactors
from cmtf_sklearn.preprocessing import BlockScaler

every_library = pytest.mark.parametrize(
    "table", [pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"]
)
MODES = {"a": ("id", "u"), "b": ("id", "v")}
# Across the night in which 02:00 to 03:00 comes twice.
HOURS = pd.date_range("2024-10-26 23:00", periods=6, freq="30min", tz="UTC")
KINDS = {
    "zoned": HOURS.tz_convert("Europe/Berlin"),
    "fixed offset": HOURS.tz_convert("+05:30"),
    "intervals": pd.IntervalIndex.from_arrays(range(6), range(3, 9), closed="left"),
    "periods": pd.period_range("2024-01", periods=6, freq="M"),
    "levels": pd.MultiIndex.from_product([list("xy"), HOURS[:3]], names=["site", "at"]),
}


def joined(first, second, **options):
    return CoupledDataset.from_frames({"a": first, "b": second}, modes=MODES, **options)


def wide(index, start=0):
    return pd.DataFrame({"x": np.arange(len(index)) + start + 0.5}, index=index)


def pairs(data):
    return np.hstack(list(data.blocks.values())).tolist()


def test_levels_match_by_name():
    index = pd.MultiIndex.from_product([[1, 2], [1, 2]], names=["site", "id"])
    frame = pd.DataFrame({"x": [11.0, 12, 21, 22]}, index)
    for data in (
        joined(frame, frame.swaplevel()),
        CoupledDataset([frame, frame.swaplevel()]),
    ):
        assert pairs(data) == [[11, 11], [12, 12], [21, 21], [22, 22]]
    with pytest.raises(ValueError, match="Give the levels the same names"):
        joined(frame, frame.rename_axis(["id", "visit"]))


def test_levels_of_features_match_by_name_in_new_data():
    columns = pd.MultiIndex.from_product([[1, 2], [1, 2]], names=["probe", "day"])
    frame = pd.DataFrame(np.random.default_rng(0).random((9, 4)), columns=columns)
    model = pickle.loads(pickle.dumps(CMTF(alpha=0).fit(CoupledDataset([frame]))))
    turned = frame.swaplevel(axis=1).sort_index(axis=1)
    assert_allclose(model.transform(turned), model.transform(frame))
    assert model.impute(turned).equals(turned)


@every_library
@pytest.mark.parametrize("is_long", [False, True])
def test_large_ids_of_two_integer_types_stay_apart(table, is_long):
    ids = [9100000000000000001, 9100000000000000002]
    first = {"id": np.array([*ids, 2**63 + 1], np.uint64), "x": [1.0, 2.0, 3.0]}
    second = {"id": np.array([-1, *ids[::-1]], np.int64), "x": [4.0, 5.0, 6.0]}
    options = {}
    if is_long:
        second["v"], options = ["k"] * 3, {"values": {"b": "x"}}
    data = joined(table(first), table(second), **options)
    assert data.labels["id"].tolist() == [*ids, 2**63 + 1, -1]
    assert_array_equal(pairs(data), [[1, 6], [2, 5], [3, np.nan], [np.nan, 4]])


def test_large_ids_beside_an_empty_row_stay_apart():
    ids = [9100000000000000001, 9100000000000000002, None]
    columns = {"id": ids, "x": [1.0, 2.0, None]}
    nullable = pd.DataFrame(columns | {"id": pd.array(ids, "Int64")})
    data = joined(nullable, pl.DataFrame(columns))
    assert data.labels["id"].tolist() == ids[:2]


def test_shuffled_default_numbers_are_aligned_and_unrelated_ones_are_not(Estimator):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(20, 2))
    a, b = (pd.DataFrame(scores @ rng.normal(size=(2, n))) for n in (6, 5))
    shuffled = b.sample(frac=1, random_state=0)
    for blocks in ({"a": a, "b": shuffled}, {"b": shuffled, "a": a}):
        assert min(Estimator().fit(CoupledDataset(blocks)).r2_.values()) > 0.9999
    for other in (shuffled.set_axis(range(100, 120)), shuffled.to_numpy()):
        assert_array_equal(CoupledDataset([a, other]).blocks["block1"], shuffled)

    data, turned = (CoupledDataset([a, each]) for each in (b, b[[3, 0, 4, 1, 2]]))
    for fitted in (data, turned):
        model = make_pipeline(BlockScaler(), Estimator()).fit(fitted)
        assert_allclose(model.transform(turned), model.transform(data), atol=1e-9)
        assert_allclose(
            model.transform(turned[:5]), model.transform(data)[:5], atol=1e-9
        )


def test_a_mask_and_weights_are_matched_by_label():
    frame = pd.DataFrame([[1.0, 2], [3, 4]], ["r", "s"], ["x", "y"])
    turned = frame.iloc[::-1, ::-1]
    data = CoupledDataset([frame], masks=[turned > 1], weights=[turned])
    assert_array_equal(data.masks["block0"], frame > 1)
    assert_array_equal(data.weights["block0"], frame)


@every_library
def test_full_width_letters_are_a_near_miss(table):
    tables = [
        table({"id": ["p", label], "x": [1, 2]})
        for label in ("IgG", "\uff29\uff47\uff27")
    ]
    with pytest.raises(ValueError, match="differ only in zeros, width"):
        joined(*tables)


@every_library
def test_outer_spaces_and_accents_do_not_part_a_label(table):
    composed, decomposed = "Zoë", unicodedata.normalize("NFD", "Zoë")
    first = table({"id": [" Al", decomposed, " lone "], "x": [1, 2, 3]})
    second = table({"id": [composed, "Al\xa0"], "x": [20, 10]})
    data = joined(first, second)
    assert data.labels["id"].tolist() == ["Al", composed, " lone "]
    assert pairs(data)[:2] == [[1, 10], [2, 20]]

    rows = table({"id": ["Al", "Al ", "Bo"], "v": ["k"] * 3, "x": [1, 2, 3]})
    with pytest.raises(ValueError, match="more than once"):
        joined(first, rows, values={"b": "x"})
    assert pairs(joined(first, rows, values={"b": "x"}, aggregate="sum"))[0] == [1, 3]


def long_with(table, labels):
    rows = table({"id": ["p", "q"], "u": labels, "x": [1, 2]})
    return CoupledDataset.from_frames(
        {"a": rows}, modes={"a": MODES["a"]}, values={"a": "x"}
    )


@every_library
@pytest.mark.parametrize(
    "labels",
    [
        ["Iron", "Iron."],
        ["Iron", '"iron"'],
        ["IL-6", "IL6"],
        ["a b", "a_b"],
        ["Al", "**Al**"],
        ["Al", "<b>Al</b>&nbsp;"],
        ["Al", "\x1b[32mAl\x1b[0m"],
    ],
)
def test_labels_that_differ_in_punctuation_are_warned_of(table, labels):
    with pytest.warns(UserWarning, match="Mode 'u'.*block 'a'.*only in punctuation"):
        assert long_with(table, labels).labels["u"].tolist() == sorted(labels)
    with pytest.warns(UserWarning, match="Mode 'id'.*'a'.*'b'.*only in punctuation"):
        joined(*(table({"id": ["p", label], "x": [1, 2]}) for label in labels))


@pytest.mark.parametrize(
    "labels",
    [
        ["CD4+", "CD4-"],
        ["CD4", "CD4-"],
        ["1.5", "15"],
        ["-1", "1"],
        [".5", "5"],
        [".", "?"],
    ],
)
def test_signs_decimal_points_and_columns_are_not_warned_of(labels):
    with warnings.catch_warnings(action="error"):
        assert len(long_with(pd.DataFrame, labels).labels["u"]) == 2
        assert len(joined(*[wide(["Iron", "Iron."])] * 2)) == 2


def test_spellings_side_by_side_stay_apart_and_others_are_found_in_new_data():
    frame = pd.DataFrame(
        np.random.default_rng(0).random((8, 3)), columns=["a", "a ", "b"]
    )
    data = CoupledDataset.from_frames({"X": frame}, modes={"X": ("id", "u")})
    assert data.labels["u"].tolist() == ["a", "a ", "b"]
    model = CMTF(alpha=0).fit(data)
    new = CoupledDataset([frame.rename(columns={"b": " b"}).iloc[:, ::-1]])
    new = CoupledDataset(
        {"X": new.blocks["block0"]}, modes=data.modes, labels={"u": [" b", "a ", "a"]}
    )
    assert_allclose(model.transform(new), model.transform(data))


@pytest.mark.parametrize("kind", KINDS)
def test_labels_of_every_kind_are_joined_and_come_back(kind):
    index = KINDS[kind]
    other = index.tz_convert("UTC") if kind == "zoned" else index
    data = joined(wide(index), wide(other).iloc[::-1])
    assert all(first == second for first, second in pairs(data))
    scores = CMTF(1, alpha=0).set_output(transform="pandas").fit_transform(data)
    assert scores.index.equals(index)
    assert scores.index.dtype.name.replace("[us", "[ns") == index.dtype.name.replace(
        "[us", "[ns"
    )
    if kind == "levels":
        assert scores.index.names == index.names


@every_library
def test_the_same_instants_in_two_zones_are_joined(table):
    berlin, utc = (list(each.to_pydatetime()) for each in (KINDS["zoned"], HOURS))
    rows = table({"id": utc[::-1], "v": ["k"] * 6, "x": np.arange(6)[::-1] + 0.5})
    data = joined(wide(pd.Index(berlin)), rows, values={"b": "x"})
    assert pairs(data) == [[n + 0.5] * 2 for n in range(6)]


@pytest.mark.parametrize(
    "series", [pl.Series, pa.array, lambda values: pa.chunked_array([values])]
)
@pytest.mark.parametrize(
    "labels", [list(KINDS["zoned"][:2].to_pydatetime()), ["x", "y"]]
)
def test_a_series_of_any_library_is_read_as_in_a_table(series, labels):
    factors = {"a": [[1.0]], "b": [[3.0], [2.0]]}
    model = CoupledFactors(factors, {"X": ("a", "b")}, labels={"b": series(labels)})
    # An older polars turns the times into UTC as it takes them.
    held = series(labels).to_list() if series is pl.Series else labels
    assert list(map(str, model.labels["b"])) == list(map(str, held))
    assert model.predict("X", {"a": 0, "b": series(labels[::-1])}).tolist() == [2, 3]


STEPS = np.array([0, 100, 200, 400, 500, 800])
FINE = pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS, "ns")


@pytest.mark.parametrize(
    "labels",
    [
        STEPS.astype("m8[ns]"),
        list(STEPS.astype("m8[D]")),
        FINE,
        list(FINE),
        FINE.tz_localize("UTC"),
        FINE.asi8,
        (STEPS // 4 - 100).astype(np.int8),
    ],
)
def test_smooth_sees_steps_of_any_size(pair, labels, assert_same_factors):
    found, expected = (
        CMTF(smooth={"block0_1": 10}).fit(
            CoupledDataset([pair[0]], labels={"block0_1": each})
        )
        for each in (labels, STEPS)
    )
    assert_same_factors(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: datetime.date(2024, 1, n),
        lambda n: datetime.datetime(2024, 1, n, 12),
        lambda n: datetime.time(n),
        lambda n: datetime.timedelta(-n, 0, 1),
        lambda n: ("site", datetime.date(2024, 1, n)),
        lambda n: Decimal(n) / 10,
        lambda n: uuid.UUID(int=n),
    ],
)
def test_skops_needs_to_trust_no_type_of_label(pair, make):
    labels = list(map(make, range(1, 5)))
    model = CMTF().fit(CoupledDataset([pair[1]], labels={"block0_1": labels}))
    trusted = ["cmtf_sklearn.CMTF", "cmtf_sklearn.CoupledFactors"]
    opened = skops.io.loads(skops.io.dumps(model), trusted=trusted)
    assert opened.decomposition_.labels["block0_1"].tolist() == labels


@every_library
def test_dates_meet_timestamps(table):
    days = [datetime.date(2024, 1, day) for day in (2, 1)]
    data = joined(
        wide(pd.date_range("2024-01-01", periods=2)), table({"id": days, "x": [2, 1]})
    )
    assert pairs(data) == [[0.5, 1], [1.5, 2]]


@pytest.mark.parametrize("kind", KINDS)
def test_saved_labels_hold_nothing_of_pandas_and_load_whole(kind, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((8, 6)), columns=KINDS[kind])
    data = CoupledDataset([frame])
    model = make_pipeline(BlockScaler(), CMTF(alpha=0)).fit(data)
    assert b"pandas." not in pickle.dumps((data, model))
    skops.io.dump((data, model), tmp_path / "file")
    trusted = skops.io.get_untrusted_types(file=tmp_path / "file")
    assert not [name for name in trusted if "pandas" in name]
    opened_data, opened = skops.io.load(tmp_path / "file", trusted=trusted)
    for labels in (opened_data.labels, opened[-1].decomposition_.labels):
        assert list(map(str, labels["block0_1"])) == list(
            map(str, data.labels["block0_1"])
        )
        assert (
            pd.Index(list(labels["block0_1"])).dtype.name[:8]
            == KINDS[kind].dtype.name[:8]
        )
    turned = CoupledDataset([frame.iloc[:, ::-1]])
    assert_allclose(opened.transform(turned), model.transform(data))
