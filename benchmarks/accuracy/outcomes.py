"""`CMTFClassifier` and `CMTFRegressor` on real outcomes, beside linear peers.

It needs the data in $CMTF_DATA_DIR. The peers get each block centred, with the means in
its holes, and scaled to one size.
"""

import warnings
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score, log_loss, r2_score, roc_auc_score
from sklearn.model_selection import KFold, StratifiedKFold

from benchmarks.data.real import OUTCOMES, array_of, cohort, labels_of, outcome
from benchmarks.peers.outcomes import flat, logistic, multiway_pls, pls, prepared, ridge
from benchmarks.tools.running import in_parallel, main
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTFClassifier, CMTFRegressor, CoupledDataset

N_REPEATS = 3
METHODS = "Ours", "Its 3 components", "Ridge", "PLS, 3", "CP_PLSR, 3"


def fold(name: str, number: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return a fold's targets, and each method's predictions of them."""
    (blocks, y), is_class = outcome(name), OUTCOMES[name][2]
    folds = (StratifiedKFold if is_class else KFold)(
        5, shuffle=True, random_state=number // 5
    )
    train, test = list(folds.split(y, y))[number % 5]
    Y = 1.0 * (y[:, None] == np.unique(y) if is_class else y[:, None])
    data = CoupledDataset(blocks)
    with warnings.catch_warnings(action="ignore"):
        model: Any = (CMTFClassifier if is_class else CMTFRegressor)(3)
        model.fit(data[train], y[train])
        ours = (model.predict_proba if is_class else model.predict)(data[test])
        first, second = prepared(data[train].blocks, data[test].blocks)
        X, Z = flat(first), flat(second)
        found = [
            ours.reshape(len(test), -1),
            ridge(model.transform(data[train]), Y[train], model.transform(data[test])),
            ridge(X, Y[train], Z),
            pls(X, Y[train], Z),
            multiway_pls(first, Y[train], second),
        ]
        if is_class:
            found.append(logistic(X, y[train], Z))
    return Y[test], found


def figures(name: str, folds: list[Any]) -> list[float]:
    """Return each method's mean AUC or pooled R2, and for classes two log losses."""
    truth = np.vstack([Y for Y, _ in folds])
    pooled = [
        np.vstack(each) for each in zip(*(found for _, found in folds), strict=True)
    ]
    if not OUTCOMES[name][2]:
        return [r2_score(truth, each) for each in pooled]
    aucs = [[roc_auc_score(Y, each) for each in found[:-1]] for Y, found in folds]
    return [*np.mean(aucs, axis=0), *(log_loss(truth, pooled[n]) for n in (0, -1))]


def real_outcomes(quick: bool) -> None:
    names, count = (["farmm diet"], 2) if quick else (list(OUTCOMES), 5 * N_REPEATS)
    outcome(names[0])  # to skip at once without the data
    results = iter(in_parallel(fold, [(n, k) for n in names for k in range(count)]))
    rows = {
        name: figures(name, [next(results) for _ in range(count)]) for name in names
    }
    rows["Mean of the classes"] = np.mean([rows[n] for n in names if OUTCOMES[n][2]], 0)
    print_table(
        "AUC for classes and R2 for numbers, by repeated five-fold cross-validation",
        ["Outcome", *METHODS, "Our log loss", "A logistic regression's"],
        ([name, *(f"{value:.3f}" for value in row)] for name, row in rows.items()),
    )


def without_a_block(quick: bool) -> None:
    train = {
        name.removesuffix("_train"): X for name, X in cohort("breast_tcga").items()
    }
    test = {name: array_of("breast_tcga", f"{name}_test") for name in ("mirna", "mrna")}
    y, truth = (
        labels_of("breast_tcga", f"subtype_{part}") for part in ("train", "test")
    )
    data, classes = CoupledDataset(train), np.unique(y)
    model = CMTFClassifier(3).fit(data, y)
    first, second = prepared({name: train[name] for name in test}, test)
    found = {
        "CMTFClassifier": model.predict_proba(CoupledDataset(test)),
        "Ridge on two blocks": ridge(
            flat(first), 1.0 * (y[:, None] == classes), flat(second)
        ),
    }
    print_table(
        "breast_tcga's 70 test tumours, which lack the proteins",
        ["Method", "AUC", "Accuracy"],
        [
            [
                name,
                f"{roc_auc_score(truth[:, None] == classes, each):.3f}",
                f"{accuracy_score(truth, classes[each.argmax(axis=1)]):.3f}",
            ]
            for name, each in found.items()
        ],
    )


def shuffled_trial(name: str, seed: int) -> list[float]:
    (blocks, y), rng = outcome(name), np.random.default_rng(seed)
    y, data = rng.permutation(y == y[0]), CoupledDataset(blocks)
    train, test = next(StratifiedKFold(3, shuffle=True, random_state=seed).split(y, y))
    with warnings.catch_warnings(action="ignore"):
        model = CMTFClassifier(3).fit(data[train], y[train])
        aucs = [
            roc_auc_score(y[r], model.transform(data[r])[:, 0]) for r in (train, test)
        ]
        chances = model.predict_proba(data[test])[:, 1]
    return [roc_auc_score(y[test], chances), *(max(auc, 1 - auc) for auc in aucs)]


def shuffled(quick: bool) -> None:
    names = [name for name, (_, _, is_class) in OUTCOMES.items() if is_class]
    cases = [(name, seed) for name in names for seed in range(3)][
        : 1 if quick else None
    ]
    outcome(names[0])
    print_table(
        "With y shuffled: the mean AUC",
        [
            "Held-out predictions",
            "First score, training samples",
            "The same, new samples",
        ],
        [[f"{value:.3f}" for value in np.mean(in_parallel(shuffled_trial, cases), 0)]],
    )


if __name__ == "__main__":
    main(__doc__, real_outcomes, without_a_block, shuffled)
