"""Fit, completion and classification on the HIV serology data in $CMTF_DATA_DIR."""

import contextlib
import os
import runpy
import sys
from pathlib import Path

import numpy as np
from sklearn.decomposition import PCA
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks.tools.running import main, median_seconds
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CoupledDataset
from cmtf_sklearn.metrics import tensor_completion_score
from cmtf_sklearn.preprocessing import BlockScaler


def folder() -> Path:
    if "CMTF_DATA_DIR" not in os.environ:
        print("Skipped: set CMTF_DATA_DIR to the folder that holds hiv_serology/.")
        sys.exit()
    return next(Path(os.environ["CMTF_DATA_DIR"]).rglob("prepared.npz")).parent


def figures(estimator: type, binding: np.ndarray, glycans: np.ndarray) -> list[str]:
    data, model = CoupledDataset([binding, glycans]), estimator(6)
    (seconds,) = median_seconds(lambda: model.fit(data), repeats=3)
    r2 = np.average(
        list(model.r2_.values()), weights=[np.nansum(b**2) for b in (binding, glycans)]
    )
    row = [estimator.__name__, f"{r2:.3f}", f"{seconds:.2f}"]
    for share in (0.2, 0.9):
        shown = np.random.default_rng(0).random(binding.shape) >= share
        data = CoupledDataset([binding, glycans], masks={"block0": shown})
        predicted = model.fit(data).impute(data).blocks["block0"]
        row.append(f"{tensor_completion_score(binding, predicted, shown):.3f}")
    return row


def fit(quick: bool) -> None:
    prepared = np.load(folder() / "prepared.npz")
    print_table(
        "prepared.npz, 6 components, defaults",
        ["Estimator", "Pooled R2", "Seconds", "Completion, 20% hidden", "90% hidden"],
        (
            figures(each, prepared["binding"], prepared["glycans"])
            for each in (CMTF, CMTFALS)
        ),
    )


def flatten(data: CoupledDataset) -> np.ndarray:
    return np.hstack([block.reshape(len(data), -1) for block in data.blocks.values()])


def classify(quick: bool) -> None:
    script = Path(__file__).resolve().with_name("hiv_example.py")
    with contextlib.chdir(folder()):
        example = runpy.run_path(str(script))
    data, y, rank = example["data"], example["y"], example["selection"].recommended_rank
    lacking = np.sum(~data.masks["glycans"].any(axis=1))
    print(
        f"\n{len(data)} subjects, {lacking} without glycans\n\n{example['selection']}"
    )
    baseline = make_pipeline(
        BlockScaler(scale=False),
        FunctionTransformer(flatten),
        SimpleImputer(keep_empty_features=True),
        PCA(rank, svd_solver="full"),
        LogisticRegression(),
    )
    accuracies = {
        "CMTF": example["scores"],
        "Mean imputation + PCA": cross_val_score(
            baseline, data, y, cv=example["folds"]
        ),
    }
    print_table(
        f"class.cp by logistic regression at rank {rank}, 10 folds; the larger class "
        f"is {y.value_counts(normalize=True).max():.3f} of the subjects",
        ["Features", "Accuracy", "Standard error"],
        [
            [name, f"{each.mean():.3f}", f"{each.std(ddof=1) / len(each) ** 0.5:.3f}"]
            for name, each in accuracies.items()
        ],
    )


if __name__ == "__main__":
    main(__doc__, fit, classify)
