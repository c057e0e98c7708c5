import datetime
import io
import sys
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cmtf_sklearn import CoupledDataset, SparseBlock
from cmtf_sklearn._utils import limits

NAN = np.nan
MODES = {"assay": ("subject", "antigen"), "blood": ("subject", "marker")}
ASSAY = [[1.5, 2.5], [3.5, NAN], [NAN, 4.5], [NAN, NAN]]
BLOOD = [[0.3, 0.4], [NAN, NAN], [0.1, 0.2], [0.5, 0.6]]


def tables(a="a", b="b", c="c", d="d"):
    long = pd.DataFrame(
        {
            "subject": [c, a, b, a],
            "antigen": ["y", "x", "x", "y"],
            "value": [4.5, 1.5, 3.5, 2.5],
        }
    )
    wide = pd.DataFrame({"zinc": [0.1, 0.5, 0.3], "iron": [0.2, 0.6, 0.4]}, [c, d, a])
    return long, wide


def join(long, wide, **options):
    options = {"modes": MODES, "values": {"assay": "value"}, **options}
    return CoupledDataset.from_frames({"assay": long, "blood": wide}, **options)


def alone(long, modes=("subject", "antigen"), **options):
    return CoupledDataset.from_frames(
        {"assay": long}, modes={"assay": modes}, values={"assay": "value"}, **options
    )


def assert_joined(data, ids="abcd"):
    assert pd.Index(data.labels["subject"]).tolist() == list(ids)
    assert data.labels["marker"].tolist() == ["zinc", "iron"]
    assert_array_equal(data.blocks["assay"], ASSAY)
    assert_array_equal(data.blocks["blood"], BLOOD)


@pytest.mark.parametrize("seed", range(3))
def test_tables_are_joined_by_label_in_any_row_order(seed):
    long, wide = (table.sample(frac=1, random_state=seed) for table in tables())
    before = long.copy(), wide.copy()
    assert_joined(join(long, wide))
    assert long.equals(before[0]) and wide.equals(before[1])


def test_a_long_table_gives_back_its_tensor():
    tensor = np.random.default_rng(0).normal(size=(5, 4, 3))
    index = pd.MultiIndex.from_product(map(range, tensor.shape), names=list("ijk"))
    frame = pd.DataFrame({"value": tensor.ravel()}, index).sample(
        frac=1, random_state=0
    )
    for table in (frame, frame.reset_index()):
        data = alone(table, ("k", "i", "j"), sample_mode="i")
        assert_array_equal(data.blocks["assay"], tensor.transpose(2, 0, 1))
        assert len(data) == 5


def test_a_first_wide_table_or_categorical_column_sets_the_order():
    long, wide = tables()
    long["antigen"] = pd.Categorical(long["antigen"], ["unused", "y", "x"])
    data = CoupledDataset.from_frames(
        {"blood": wide, "assay": long}, modes=MODES, values={"assay": "value"}
    )
    assert data.labels["subject"].tolist() == ["c", "d", "a", "b"]
    assert data.labels["antigen"].tolist() == ["y", "x"]
    assert_array_equal(data.blocks["assay"], np.array(ASSAY)[[2, 3, 0, 1], ::-1])


DAYS = list(pd.date_range("2024-02-27", periods=4))


@pytest.mark.parametrize(
    "ids",
    [[1, 2, 30, 400], [0.5, 1.5, 2.5, 3.0], ["Zoë", "Åsa", "Émile", "李"], DAYS],
    ids=["integers", "floats", "accents", "dates"],
)
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "category", "object"])
def test_every_pandas_type_joins_with_the_plain_one(ids, backend):
    def convert(table):
        if backend in ("category", "object"):
            return table.astype(backend)
        return table.convert_dtypes(dtype_backend=backend)

    long, wide = tables(*ids)
    long.loc[4] = [ids[1], "y", NAN]
    assert_joined(join(convert(long), wide), ids)
    assert_joined(join(long, convert(wide.reset_index(names="subject"))), ids)


def test_dates_match_whatever_their_type_and_unit():
    long, wide = tables(*DAYS)
    wide.index = wide.index.as_unit("s")
    assert_joined(join(long, wide), DAYS)
    assert_joined(join(long.assign(subject=long["subject"].dt.date), wide), DAYS)


def test_decimals_booleans_and_na_are_numbers():
    frame = pd.DataFrame(
        {
            "dose": [Decimal("1.5"), pd.NA],
            "sick": pd.array([pd.NA, True], "boolean"),
            "count": pd.array([3, pd.NA], "Int8"),
        },
        index=["a", "b"],
    )
    data = CoupledDataset.from_frames({"x": frame}, modes={"x": ("id", "item")})
    assert_array_equal(data.blocks["x"], [[1.5, NAN, 3], [NAN, 1, NAN]])


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_float32_stays(dtype):
    long, wide = tables()
    long = pd.concat([long, long]).astype({"value": dtype})
    data = join(long, wide.astype(dtype), aggregate="mean")
    assert [block.dtype for block in data.blocks.values()] == [np.float32] * 2


@pytest.mark.parametrize(
    ("ids", "respell", "message"),
    [
        ([1, 2, 3, 4], str, r"3 in block 'assay' and '3' in block 'blood'.*type"),
        ([1, 2, 3, 4], "{:03}".format, r"'003'.*type"),
        (list("1234"), {"1": "01"}, r"'01'.*zeros"),
        (list("abcd"), {"a": "A"}, r"'A' in block 'blood'.*case"),
        (["a", "b", "c d", "e"], {"c d": "c  d"}, r"'c  d' in block 'blood'.*spaces"),
        (list("abcd"), {"c": "\ufeffc"}, "invisible"),
        (list("abcd"), {"c": "c\0"}, "invisible"),
        (list("abcd"), "id-{}".format, r"no label of mode 'subject'.*'id-c'"),
        (DAYS, lambda day: f"{day:%d/%m/%Y}", r"no label.*29/02/2024"),
        (DAYS, lambda day: day.tz_localize("UTC"), "no label"),
    ],
)
def test_ids_that_fail_to_match_are_shown(ids, respell, message):
    long, wide = tables(*ids)
    with pytest.raises(ValueError, match=message):
        join(long, wide.rename(index=respell))


def test_two_spellings_are_refused_in_a_long_table_but_not_as_columns():
    long, wide = tables()
    with pytest.raises(ValueError, match=r"'X'.*'x'.*case"):
        join(long.assign(antigen=["y", "x", "X", "y"]), wide)
    data = join(long, wide.set_axis(["CO", "Co"], axis=1))
    assert data.labels["marker"].tolist() == ["CO", "Co"]


def test_a_third_table_may_link_two_that_have_no_id_in_common():
    ids = {"x": ["a"], "y": ["b"], "z": ["a", "b"]}
    frames = {name: pd.DataFrame({"v": 1.0}, index) for name, index in ids.items()}
    modes = {name: ("id", f"{name}_item") for name in ids}
    data = CoupledDataset.from_frames(frames, modes=modes)
    assert_array_equal(data.blocks["y"], [[NAN], [1]])


@pytest.mark.parametrize("sparse", [False, "missing"])
def test_repeated_cells(sparse):
    long, _ = tables()
    extra = [("a", "y", 3.5), ("a", "y", NAN), ("b", "y", NAN), ("b", "y", NAN)]
    long = pd.concat([long, pd.DataFrame(extra, columns=long.columns)])
    with pytest.raises(ValueError, match=r"subject='a', antigen='y'.*2\.5.*aggregate="):
        alone(long, sparse=sparse)
    for aggregate, cell in [("sum", 6), ("mean", 3), ({"assay": "sum"}, 6)]:
        block = alone(long, sparse=sparse, aggregate=aggregate).blocks["assay"]
        dense = block.to_dense() if sparse else block
        assert_array_equal(dense, [[1.5, cell], [3.5, NAN], [NAN, 4.5]])


@pytest.mark.parametrize("empty", [None, NAN, pd.NA, "", "  "])
def test_an_empty_label_is_an_error(empty):
    long, wide = tables()
    with pytest.raises(ValueError, match="'assay' has an empty label in column 'subj"):
        join(tables(b=empty)[0], wide)
    with pytest.raises(ValueError, match=r"'blood'.*empty label in mode 'subject'"):
        join(long, tables(d=empty)[1])
    with pytest.raises(ValueError, match=r"'blood'.*empty label in mode 'marker'"):
        join(long, wide.set_axis(["zinc", empty], axis=1))


def test_a_repeated_label_is_an_error():
    long, wide = tables()
    with pytest.raises(ValueError, match="'blood' has the label 'c' twice"):
        join(long, tables(d="c")[1])
    with pytest.raises(ValueError, match="'blood' has the label 'iron' twice"):
        join(long, wide.set_axis(["iron", "iron"], axis=1))
    renamed = pd.read_csv(io.StringIO("subject,iron,iron\na,1,1"))
    with pytest.warns(UserWarning, match=r"'iron' and 'iron\.1'") as caught:
        join(long, renamed)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize("options", [{}, {"dtype_backend": "pyarrow"}])
def test_empty_rows_and_columns_of_a_spreadsheet_are_ignored(index_col, options):
    long = "subject,antigen,value\n3,y,4.5\n,,\n1,x,1.5\n2,x,3.5\n1,y,2.5\n,,\n"
    wide = "subject,zinc,iron,\n3,.1,.2,\n,,,\n4,.5,.6,\n1,.3,.4,\n,,,\n"
    data = join(
        pd.read_csv(io.StringIO(long), **options),
        pd.read_csv(io.StringIO(wide), index_col=index_col, **options),
    )
    assert_joined(data, [1, 2, 3, 4])
    assert data.labels["subject"].dtype == np.int64


@pytest.mark.parametrize("dtype", [object, "string", "category", "string[pyarrow]"])
@pytest.mark.parametrize("text", ["1,5", "<LOD", "1 200", "5%"])
def test_a_value_column_of_text_shows_the_culprit(text, dtype):
    long, wide = tables()
    cells = pd.Series(["1.5", text, "2", None], dtype=dtype)
    with pytest.raises(ValueError, match=f"Column 'value' of block 'assay'.*'{text}'"):
        join(long.assign(value=cells), wide)
    with pytest.raises(ValueError, match=f"Column 'iron' of block 'blood'.*'{text}'"):
        join(long, wide.assign(iron=cells.array[:3]))


@pytest.mark.parametrize("cell", [1j, DAYS[0], datetime.timedelta(1)])
def test_other_values_than_real_numbers_are_refused(cell):
    with pytest.raises(TypeError, match="Column 'value' of block 'assay'"):
        alone(tables()[0].assign(value=cell))


def test_an_infinite_value_is_shown_by_its_labels():
    long, wide = tables()
    with pytest.raises(ValueError, match=r"infinite.*subject='b', antigen='x'"):
        join(long.replace(3.5, np.inf), wide)
    with pytest.raises(ValueError, match=r"infinite.*subject='d', marker='iron'"):
        join(long, wide.replace(0.6, -np.inf))


def test_a_wide_table_whose_id_is_still_a_column():
    long, wide = tables(0, 1, 2, 3)
    assert_joined(join(long, wide.reset_index(names="subject")), range(4))
    # Ids this small would match the row numbers, and join the wrong rows.
    with pytest.raises(ValueError, match=r"set_index\('ID'\)"):
        join(long, wide.reset_index(names="ID"))
    with pytest.raises(ValueError, match=r"row numbers 0 to 2.*also has 3"):
        join(tables(1, 2, 3, 4)[0], wide.reset_index(drop=True))
    data = join(long, wide.reset_index(drop=True))
    assert_array_equal(data.blocks["blood"], wide)


def test_a_long_table_with_a_repeated_mode():
    links = pd.DataFrame({"from": ["b", "a"], "to": ["c", "b"], "value": [1, 2]})
    with pytest.raises(
        ValueError, match=r"'assay' needs a column of its own.*columns="
    ):
        alone(links, ("person", "person"))
    data = alone(
        links, ("person", "person"), columns={"assay": ("from", "to")}, sparse="zero"
    )
    assert data.labels["person"].tolist() == ["a", "b", "c"]
    assert_array_equal(data.blocks["assay"].to_dense(), [[0, 2, 0], [0, 0, 1], [0] * 3])


def test_a_wide_table_with_a_repeated_mode():
    frame = pd.DataFrame([[1, 2], [3, 4]], ["a", "b"], ["b", "a"])
    data = CoupledDataset.from_frames({"x": frame}, modes={"x": ("id", "id")})
    assert_array_equal(data.blocks["x"], [[2, 1], [4, 3]])


def test_sparse_chooses_the_meaning_of_an_absent_row():
    long, wide = tables()
    missing = join(long, wide, sparse="missing")
    assert_array_equal(missing.blocks["assay"].to_dense(), ASSAY)
    assert_array_equal(missing.blocks["blood"], BLOOD)
    zero = join(long, wide, sparse={"assay": "zero"})
    assert_array_equal(zero.blocks["assay"].to_dense(), np.nan_to_num(ASSAY))
    with pytest.raises(ValueError, match=r"subject='b', antigen='x'.*sparse='zero'"):
        join(long.replace(3.5, NAN), wide, sparse="zero")


@pytest.mark.parametrize("size", [300, 20_000])
def test_a_thin_long_table_costs_what_its_rows_do(size):
    ids = np.arange(size)
    frame = pd.DataFrame({"i": ids, "j": ids[::-1], "k": ids, "value": 1.0})
    tracemalloc.start()
    block = alone(frame, ("i", "j", "k")).blocks["assay"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(block, SparseBlock)
    assert (block.shape, block.nnz, block.absent) == ((size,) * 3, size, "missing")
    assert peak < 2e6 + 1000 * size


def test_a_dense_block_beyond_the_limit_is_never_built(monkeypatch):
    monkeypatch.setattr(limits, "dense_limit", lambda: 40)
    long, wide = tables()
    assert isinstance(alone(long).blocks["assay"], SparseBlock)
    with pytest.raises(ValueError, match=r"'assay'.*dense 3 x 2.*sparse='missing'"):
        alone(long, sparse=False)
    with pytest.raises(ValueError, match=r"'blood'.*dense 4 x 2.*long table"):
        join(long, wide)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": None}, r"'assay' is not named in values"),
        ({"values": {"assay": "titre"}}, r"no column 'titre'.*\['subject'"),
        ({"values": {"other": "value"}}, "unknown block 'other'"),
        ({"modes": {"assay": MODES["assay"]}}, "modes of block 'blood'"),
        ({"modes": {**MODES, "assay": ("subject",)}}, "two or more modes"),
        ({"columns": {"assay": ("subject",)}}, "a column for each"),
        ({"aggregate": "max"}, "aggregate must be one of"),
        ({"sparse": True}, "sparse must be one of"),
        ({"sparse": {"blood": "zero"}}, r"sparse is for long tables.*'blood'"),
        ({"sample_mode": "visit"}, "sample_mode='visit'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        join(*tables(), **options)


def test_bad_tables():
    long, wide = tables()
    with pytest.raises(TypeError, match="'blood' must be a pandas DataFrame"):
        join(long, wide["iron"])
    with pytest.raises(TypeError, match="frames must be a mapping"):
        CoupledDataset.from_frames([long, wide], modes=MODES)
    with pytest.raises(ValueError, match="mode of the index first"):
        join(long, wide.rename_axis("subject").T)
    for pair in [(long[:0], wide), (long, wide[:0]), (long, wide[[]])]:
        with pytest.raises(ValueError, match="no labelled values"):
            join(*pair)


def test_other_tables_need_no_pandas(monkeypatch):
    frame = pytest.importorskip("polars").DataFrame({"id": ["p", "q"], "x": [1, 2]})
    monkeypatch.setitem(sys.modules, "pandas", None)
    data = CoupledDataset.from_frames({"X": frame}, modes={"X": ("id", "u")})
    assert data.labels["id"].tolist() == ["p", "q"]
