"""Find the factorization in a pipeline or a search, and the data that it sees."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .fitted import CoupledTransformer


def final_step(estimator: Any) -> tuple[Any, str]:
    """Return the factorization that ends a Pipeline, and its parameters' prefix."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    if not isinstance(estimator, CoupledTransformer):
        raise TypeError(
            "estimator must be an instance of CMTF or CMTFALS, or a Pipeline that "
            f"ends in one; got {estimator!r}."
        )
    return estimator, prefix


def fitted_model(estimator: Any) -> Any:
    """Return the factorization that a fitted estimator is, or holds as a step."""
    return _path_to_model(estimator)[-1]


def model_and_input(estimator: Any, X: Any) -> tuple[Any, Any]:
    """Return the `fitted_model`, and X as the steps before it pass it on."""
    *before, model = _path_to_model(estimator)
    for steps in before:
        X = steps.transform(X)
    return model, X


def _path_to_model(estimator: Any) -> list[Any]:
    """Return the fitted steps that lead to the last factorization, and it."""
    check_is_fitted(estimator)
    pending = [[estimator]]
    while pending:
        *before, last = path = pending.pop()
        if hasattr(last, "decomposition_"):
            return path
        if isinstance(last, Pipeline):
            steps = [step for _, step in last.steps if hasattr(step, "fit")]
            pending.extend([*before, *steps[: end + 1]] for end in range(len(steps)))
        elif hasattr(last, "best_estimator_"):
            pending.append([*before, last.best_estimator_])
    raise TypeError(
        "estimator must be a fitted CMTF or CMTFALS, or a Pipeline or search that "
        f"holds one; got {type(estimator).__name__}."
    )
