"""A short tour on real data: ``python -m cmtf_sklearn``."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from . import CMTF
from .datasets import load_covid_serology


def main() -> None:
    """Pick the rank of a serology panel, then cluster its latent factors."""
    data, status = load_covid_serology(return_X_y=True)
    print("Antibodies to SARS-CoV-2 (Zohar et al. 2020; Tan et al. 2021).")
    print("Both blocks are cut from one panel, which TensorLy ships.\n")
    print(data)

    print("\n1. GridSearchCV scores each rank on entries hidden from new samples.\n")
    ranks = [1, 2, 4, 6, 8, 10, 12, 14, 16]
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(CMTF(), {"n_components": ranks}, cv=folds).fit(data)
    best = search.best_params_["n_components"]
    for rank, score in zip(ranks, search.cv_results_["mean_test_score"], strict=True):
        print(f"   rank {rank:2}: {score:.3f}{'  <- best' if rank == best else ''}")
    fits = (f"{r2:.0%} of {name}" for name, r2 in search.best_estimator_.r2_.items())
    print(f"\n   At rank {best} the model explains {' and '.join(fits)}.")

    print(f"\n2. make_pipeline(CMTF({best}), KMeans(3)) clusters the samples.")
    print("   It never sees their disease status.\n")
    pipeline = make_pipeline(CMTF(best), KMeans(3, n_init=10, random_state=0))
    clusters = pipeline.fit_predict(data)
    print(f"   {'':10}" + "".join(f"  cluster {number}" for number in range(3)))
    for name in ("Negative", "Mild", "Moderate", "Severe", "Deceased"):
        counts = np.bincount(clusters[status == name], minlength=3)
        print(f"   {name:10}" + "".join(f"{count:11}" for count in counts))


if __name__ == "__main__":
    main()
