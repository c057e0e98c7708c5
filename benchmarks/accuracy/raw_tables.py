"""The imputer, regressor and classifier on raw tables, beside scikit-learn's.

The tables come in two halves. Work on the development half, and report the other.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.data.raw import HALVES, Table, checksum, tables
from benchmarks.data.real import Unavailable
from benchmarks.settings import FOR_COHORTS
from benchmarks.tools.running import in_parallel
from benchmarks.tools.tables import machine, print_table
from cmtf_sklearn import (
    CMTF,
    CMTFClassifier,
    CMTFImputer,
    CMTFRegressor,
    CoupledDataset,
)

LAYOUTS = "Whole", "Two blocks"
HIDDEN, N_FOLDS, N_WORST = 0.15, 3, 3


def arranged(X: np.ndarray, layout: str) -> CoupledDataset:
    """Return a table as one block, or its first and second columns as two."""
    return CoupledDataset(np.array_split(X, LAYOUTS.index(layout) + 1, axis=1))


def side_by_side(data: CoupledDataset) -> np.ndarray:
    return np.hstack(list(data.blocks.values()))


def hidden_cells(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's numbers, and True at those to hide."""
    X, rng = table.numbers.to_numpy(), np.random.default_rng(checksum(table.name))
    return X, (rng.random(X.shape) < HIDDEN) & ~np.isnan(X)


def error_of(filled: np.ndarray, X: np.ndarray, hidden: np.ndarray) -> float:
    """Return that of the hidden cells, in their columns' standard deviations."""
    spreads = np.nanstd(X, axis=0)
    spreads[spreads < 1e-12 * np.nanmax(abs(X), axis=0) + 1e-300] = np.inf
    return float(np.sqrt(np.mean(((filled - X) / spreads)[hidden] ** 2)))


def fill_by_components(table: Table) -> dict[str, float]:
    """Return the error of `CMTF.impute` over that of the means, in each layout."""
    X, hidden = hidden_cells(table)
    shown, found = np.where(hidden, np.nan, X), {}
    of_means = error_of(np.nan_to_num(np.nanmean(shown, axis=0)), X, hidden)
    for layout in LAYOUTS:
        data = arranged(shown, layout)
        filled = CMTF(10, **FOR_COHORTS).fit(data).impute(data)
        found[layout] = error_of(side_by_side(filled), X, hidden) / of_means
    return found


def fill(table: Table) -> dict[str, float]:
    """Return each method's error in standard deviations, and our bands' coverage."""
    X, hidden = hidden_cells(table)
    shown, error = np.where(hidden, np.nan, X), partial(error_of, X=X, hidden=hidden)
    found, scaler = {}, StandardScaler().fit(shown)
    for each in IterativeImputer(random_state=0), KNNImputer(), SimpleImputer():
        each.set_params(keep_empty_features=True)
        filled = scaler.inverse_transform(each.fit_transform(scaler.transform(shown)))
        found[type(each).__name__] = error(np.nan_to_num(filled))
    for layout in LAYOUTS:
        data = arranged(shown, layout)
        imputer = CMTFImputer(random_state=0).fit(data)
        filled = side_by_side(imputer.transform(data))
        reach = 1.645 * side_by_side(imputer.transform_std(data))
        found[layout] = error(filled)
        found[f"{layout}: coverage"] = np.mean((abs(filled - X) <= reach)[hidden])
    return found


def task(table: Table, is_class: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a table's features and outcome, if it has a column of the kind.

    That is the first column of 2 to 8 classes, for which text goes before numbers, or
    else the first numeric column of over 10 values that is not merely sorted.
    """
    numbers = table.numbers
    texts = [name for name in table.frame if name not in numbers]
    for name in [*texts, *numbers] if is_class else numbers:
        y = (numbers if name in numbers else table.frame)[name].dropna()
        counts = y.value_counts()
        if is_class:
            suits = 2 <= len(counts) <= 8 and counts.min() >= N_FOLDS
        else:
            suits = len(counts) > 10 and not y.is_monotonic_increasing
        if suits and len(y) >= 80:
            X = numbers.drop(columns=name, errors="ignore").loc[y.index]
            X = X.loc[:, X.count() >= 10]
            return X.to_numpy(), y.to_numpy(str if is_class else float)
    return None


def predict(table: Table, is_class: bool) -> dict[str, float] | None:
    """Return each method's accuracy or R2, by cross-validation."""
    if (found := task(table, is_class)) is None:
        return None
    X, y = found
    folds = (StratifiedKFold if is_class else KFold)(
        N_FOLDS, shuffle=True, random_state=0
    )
    linear = (
        LogisticRegression(max_iter=1000)
        if is_class
        else RidgeCV(np.logspace(-3, 3, 13))
    )
    ours = CMTFClassifier() if is_class else CMTFRegressor()
    methods = {"Linear": (make_pipeline(SimpleImputer(), StandardScaler(), linear), X)}
    methods |= {layout: (ours, arranged(X, layout)) for layout in LAYOUTS}
    score = accuracy_score if is_class else r2_score
    return {
        name: score(y, cross_val_predict(model, data, y, cv=folds))
        for name, (model, data) in methods.items()
    }


def censor(table: Table) -> dict[str, float] | None:
    """Hide the lowest quarter of each positive, continuous column, after logging it."""
    numbers = table.numbers.dropna()
    numbers = numbers.loc[:, (numbers > 0).all() & (numbers.nunique() > 20)]
    if numbers.shape[1] < 4 or len(numbers) < 80:
        return None
    X = np.log(numbers.to_numpy())
    limits = np.quantile(X, 0.25, axis=0)
    hidden = limits > X
    imputer = CMTFImputer(random_state=0, max_value=limits)
    filled = imputer.fit_transform(np.where(hidden, np.nan, X))
    ours, limit = (
        np.linalg.norm(((each - X) / X.std(axis=0))[hidden])
        for each in (filled, limits)
    )
    return {"above": np.sum((filled > limits)[hidden]), "ratio": ours / limit}


def quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def results(
    some: list[Table], function: Callable[..., Any], *more: Any
) -> pd.DataFrame:
    """Return a row for each table that a function has figures for."""
    found = in_parallel(quietly, [(function, table, *more) for table in some])
    rows = {table.name: row for table, row in zip(some, found, strict=True) if row}
    return pd.DataFrame.from_dict(rows, orient="index")


def named(values: pd.Series, digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f} ({name})" for name, value in values.items())


def imputer(some: list[Table]) -> None:
    found = results(some, fill)
    methods = [*LAYOUTS, "IterativeImputer", "KNNImputer", "SimpleImputer"]
    ratios = found[methods].div(found["IterativeImputer"], axis=0)
    print_table(
        f"Errors in {HIDDEN:.0%} hidden cells of {len(found)} tables",
        [
            "Method",
            "Mean",
            "Median",
            "Over IterativeImputer's: mean",
            "Over 1.1",
            "Worst",
        ],
        [
            [
                name,
                f"{found[name].mean():.3f}",
                f"{found[name].median():.3f}",
                f"{ratios[name].mean():.3f}",
                (ratios[name] > 1.1).sum(),
                named(ratios[name].nlargest(N_WORST)),
            ]
            for name in methods
        ],
    )

    def coverage(layout: str) -> Iterator[str]:
        shares = found[f"{layout}: coverage"]
        yield from (layout, f"{shares.median():.1%}")
        yield f"{shares.between(0.8, 0.98).mean():.0%}"
        yield from (named(shares.nsmallest(N_WORST)), named(shares.nlargest(1)))

    header = ["Layout", "Median", "Tables with 80 to 98%", "Least", "Most"]
    print_table("Coverage of the 90% bands", header, map(coverage, LAYOUTS))


def factorization(some: list[Table]) -> None:
    found = results(some, fill_by_components)
    print_table(
        f"CMTF.impute's error over that of the means, in {len(found)} tables",
        ["Layout", "Mean", "Median", "Over 1.1", "Worst"],
        [
            [
                name,
                f"{ratios.mean():.3f}",
                f"{ratios.median():.3f}",
                (ratios > 1.1).sum(),
                named(ratios.nlargest(N_WORST)),
            ]
            for name, ratios in found.items()
        ],
    )


def _supervised(some: list[Table], is_class: bool) -> None:
    found = results(some, predict, is_class)

    def row(layout: str) -> Iterator[str]:
        gains = found[layout] - found["Linear"]
        yield from (
            layout,
            f"{found[layout].mean():.3f}",
            f"{found['Linear'].mean():.3f}",
        )
        yield from (f"{gains.median():+.3f}", f"{(gains < -0.05).sum()}")
        yield from (f"{(gains > 0.05).sum()}", named(gains.nsmallest(N_WORST)))

    print_table(
        f"{'Accuracy' if is_class else 'R2'} on {len(found)} tables",
        [
            "Layout",
            "Mean",
            "Linear model's",
            "Median gain",
            "0.05 behind",
            "0.05 ahead",
            "Worst",
        ],
        map(row, LAYOUTS if len(found) else ()),
    )


def regressor(some: list[Table]) -> None:
    _supervised(some, is_class=False)


def classifier(some: list[Table]) -> None:
    _supervised(some, is_class=True)


def limits(some: list[Table]) -> None:
    if len(found := results(some, censor)):
        ratios = found["ratio"]
        print_table(
            f"The lowest quarter of the logged positive columns of {len(found)} tables",
            ["Fills above the limit", "Error over the limit's: median", "Worst"],
            [
                [
                    found["above"].sum(),
                    f"{ratios.median():.2f}",
                    named(ratios.nlargest(N_WORST)),
                ]
            ],
        )


def main() -> None:
    every = imputer, factorization, regressor, classifier, limits
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--half", choices=HALVES, default="held-out")
    parser.add_argument("--count", type=int, default=100, help="the most tables")
    parser.add_argument("--longer", action="store_true", help="1,001 to 8,000 rows")
    parser.add_argument("--quick", action="store_true", help="only two tables")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    print(machine())
    try:
        rows = (1001, 8000) if given.longer else (80, 1000)
        some = tables(given.half, 2 if given.quick else given.count, rows)
    except Unavailable as reason:
        print(f"\nSkipped: {reason}")
        return
    for name in given.parts or parts:
        parts[name](some)


if __name__ == "__main__":
    main()
