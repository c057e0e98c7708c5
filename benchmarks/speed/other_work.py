"""The cost of imputing, classifying, intervals, recommending and reading tables."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from sklearn.base import clone

from benchmarks.data.generated import table_of_ratings
from benchmarks.data.real import cohort, labelled_cohort, outcome, split_cohort
from benchmarks.tools.running import main, median_seconds, peak_bytes, timed
from benchmarks.tools.tables import print_table
from cmtf_sklearn import (
    CMTF,
    CMTFClassifier,
    CMTFImputer,
    CMTFRegressor,
    CoupledDataset,
    CoupledFactors,
    SparseBlock,
)
from cmtf_sklearn.inspection import factor_intervals

LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "Arrow": pa.table}


def imputer(quick: bool) -> None:
    def row(name: str) -> list[str]:
        blocks, days = labelled_cohort(name)
        data = CoupledDataset(split_cohort(blocks, "cells", 0)[0], labels=days)
        whole = CMTFImputer(3 if quick else 30, random_state=0).fit(data)
        inner = clone(whole.estimator_)
        ours, plain = median_seconds(
            partial(whole.fit, data),
            partial(inner.fit, data),
            repeats=1 if quick else 3,
        )
        return [name, f"{ours:.2f}", f"{ours / plain:.1f}"]

    names = ["mrsa"] if quick else ["mainhealth", "ecam", "hiv_serology"]
    header = ["Data", "Seconds", "Times its CMTF fit"]
    print_table("CMTFImputer.fit", header, map(row, names))


def classifier(quick: bool) -> None:
    blocks, y = outcome("breast_tcga subtype")
    data = CoupledDataset(blocks)
    ours, plain = median_seconds(
        partial(CMTFClassifier(3).fit, data, y),
        partial(CMTF(30).fit, data),
        repeats=1 if quick else 3,
    )
    print_table(
        "CMTFClassifier.fit on breast_tcga",
        ["Seconds", "Times a fit of CMTF(30)"],
        [[f"{ours:.2f}", f"{ours / plain:.1f}"]],
    )


def memory(quick: bool) -> None:
    def peaks(n_samples: int, n_features: int, n_targets: int) -> list[str]:
        rng = np.random.default_rng(0)
        scores = rng.normal(size=(n_samples, 3))
        X, Y = (
            rng.normal(scores @ rng.normal(size=(3, n)))
            for n in (n_features, n_targets)
        )
        X[rng.random(X.shape) < 0.15] = np.nan
        found = [
            peak_bytes(lambda: CMTFImputer().fit(X).transform_std(X)) / X.nbytes,
            peak_bytes(lambda: CMTFRegressor().fit(X, Y)) / (X.nbytes + Y.nbytes),
            peak_bytes(lambda: CMTFClassifier().fit(X, Y[:, 0] > 0)) / X.nbytes,
        ]
        return [*map(str, (*X.shape, n_targets)), *(f"{each:.0f}" for each in found)]

    sizes = np.array([40, 10, 2] if quick else [400, 150, 200])
    every = [sizes] if quick else [sizes, *sizes * (1 + 9 * np.eye(3, dtype=int))]
    print_table(
        "Peak memory over that of the data",
        ["Samples", "Features", "Targets", "Imputer", "Regressor", "Classifier"],
        (peaks(*each) for each in every),
    )


def intervals(quick: bool) -> None:
    data, count = CoupledDataset(cohort("hiv_serology")), 2 if quick else 200
    model = CMTF(6)
    (fit,) = median_seconds(partial(model.fit, data), repeats=1 if quick else 9)
    seconds, _ = timed(partial(factor_intervals, model, data, n_resamples=count))
    print_table(
        "hiv_serology at rank 6",
        ["A fit, s", f"{count} resamples, s", "In fits"],
        [[f"{fit:.2f}", f"{seconds:.1f}", f"{seconds / fit:.0f}"]],
    )


def top(quick: bool) -> None:
    rng, shape = np.random.default_rng(0), (100 if quick else 10_000, 20_000)
    modes = {"ratings": ("user", "item")}
    factors = {
        "user": rng.normal(size=(shape[0], 10)),
        "item": rng.normal(size=(shape[1], 10)),
    }
    cells = np.unravel_index(rng.choice(np.prod(shape), 100 * shape[0], False), shape)
    rated = SparseBlock(cells, np.ones(len(cells[0])), shape, absent="missing")
    ask = partial(
        CoupledFactors(factors, modes).top,
        "ratings",
        "item",
        {"user": np.arange(shape[0])},
        exclude=CoupledDataset({"ratings": rated}, modes=modes),
    )
    print_table(
        f"The top 10 of {shape[1]:,} items for {shape[0]:,} users, less those rated",
        ["Seconds", "Peak GB"],
        [[f"{timed(ask)[0]:.1f}", f"{peak_bytes(ask) / 1e9:.2f}"]],
    )


def read(table: Any) -> CoupledDataset:
    return CoupledDataset.from_frames(
        {"ratings": table},
        modes={"ratings": ("user", "item")},
        values={"ratings": "stars"},
        weights={"ratings": "trust"},
        aggregate="mean",
        sparse="missing",
    )


def reading(quick: bool) -> None:
    sizes = (1000, 10_000) if quick else (200_000, 2_000_000)
    tables, rows = list(map(table_of_ratings, sizes)), []
    for name, make in LIBRARIES.items():
        calls = [partial(read, make(columns)) for columns in tables]
        few, many = median_seconds(*calls, repeats=1 if quick else 3)
        rows.append([name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"])
    print_table(
        "Seconds to read a long table with weights and repeated cells",
        ["Library", *(f"{size:,} rows" for size in sizes), "Ratio"],
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # samples with no data, say
    main(__doc__, imputer, classifier, memory, intervals, top, reading)
