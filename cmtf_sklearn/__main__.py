"""A short tour on real data: ``python -m cmtf_sklearn``."""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

from . import CMTF, CMTFClassifier, CMTFImputer, CoupledDataset
from ._utils.support import Array
from .datasets import load_covid_serology
from .inspection import component_stability
from .model_selection import refit_at_elbow


def choose_rank(data: CoupledDataset) -> int:
    """Return the rank to read, and show the one to predict with."""
    print("\n1. How many components? GridSearchCV(..., refit=refit_at_elbow)\n")
    folds, ranks = KFold(5, shuffle=True, random_state=0), range(1, 7)
    search = GridSearchCV(
        CMTF(), {"n_components": ranks}, cv=folds, refit=refit_at_elbow
    )
    scores = search.fit(data).cv_results_["mean_test_score"]
    elbow = search.best_params_["n_components"]
    marks = {ranks[scores.argmax()]: "  <- best score: the rank to predict with"}
    marks[elbow] = marks.get(elbow, "") + "  <- the elbow: the rank to read"
    for rank, score in zip(ranks, scores, strict=True):
        print(f"   rank {rank}: held-out score {score:.3f}{marks.get(rank, '')}")
    return elbow


def read(data: CoupledDataset, status: Array, rank: int) -> None:
    """Check each component and the residuals, and cluster the scores."""
    print(f"\n2. What are they? make_pipeline(CMTF({rank}), KMeans(3))\n")
    model = CMTF(rank)
    pipeline = make_pipeline(model, KMeans(3, n_init=10, random_state=0))
    clusters = pipeline.fit_predict(data)
    stability = component_stability(model, data, random_state=0)
    for number, loadings in enumerate(model.factors_["isotype"].T):
        largest = data.labels["isotype"][np.argsort(-abs(loadings))[:3]]
        shares = (f"{r2[number]:.0%} of {n}" for n, r2 in model.component_r2_.items())
        print(f"   Component {number} explains {' and '.join(shares)}.")
        print(f"      Its largest loadings are {', '.join(largest)}.")
        print(f"      Two halves of the sera agree on it to {stability[number]:.2f}.")
    residuals = data.blocks["isotypes"] - model.decomposition_.reconstruct("isotypes")
    worst = np.argsort(-np.mean(residuals**2, axis=0))[:3]
    print(f"   They fit worst to {', '.join(data.labels['isotype'][worst])}.")
    print(f"\n   {'':10}" + "".join(f"  cluster {number}" for number in range(3)))
    for name in ("Negative", "Mild", "Moderate", "Severe", "Deceased"):
        counts = np.bincount(clusters[status == name], minlength=3)
        print(f"   {name:10}" + "".join(f"{count:11}" for count in counts))


def fill(data: CoupledDataset) -> None:
    """Hide some cells, and see how well they are filled."""
    print("\n3. CMTFImputer() fills a hidden fifth of the isotypes.\n")
    true = data.blocks["isotypes"]
    hidden = np.random.default_rng(0).random(true.shape) < 0.2
    holed = CoupledDataset(data.blocks, modes=data.modes, masks={"isotypes": ~hidden})
    imputer = CMTFImputer(random_state=0).fit(holed)
    errors = (imputer.transform(holed).blocks["isotypes"] - true)[hidden]
    of_means = (np.mean(true, axis=0, where=~hidden) - true)[hidden]
    bars = 1.645 * imputer.transform_std(holed).blocks["isotypes"][hidden]
    ratio = np.linalg.norm(errors) / np.linalg.norm(of_means)
    print(f"   Its error is {ratio:.0%} of that of the means.")
    print(
        f"   Its 90% intervals cover {np.mean(abs(errors) < bars):.0%} of the values."
    )


def predict(data: CoupledDataset, status: Array) -> None:
    """Learn an outcome from half of the sera, and test it on the others."""
    print(
        "\n4. CMTFClassifier() learns from half of the sera which are of grave cases.\n"
    )
    grave = np.isin(status, ["Severe", "Deceased"])
    model = CMTFClassifier(random_state=0).fit(data[::2], grave[::2])
    auc = roc_auc_score(grave[1::2], model.predict_proba(data[1::2])[:, 1])
    print(f"   On the other half its AUC is {auc:.2f}; chance is 0.5.")


def main() -> None:
    """Read, fill and predict from a serology panel."""
    data, status = load_covid_serology(return_X_y=True)
    print("Antibodies to SARS-CoV-2 (Zohar et al. 2020; Tan et al. 2021).")
    print("Both blocks are cut from one panel, which TensorLy ships.\n")
    print(data)
    read(data, status, choose_rank(data))
    fill(data)
    predict(data, status)


if __name__ == "__main__":
    main()
