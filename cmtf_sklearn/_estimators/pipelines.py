"""Find the factorization in a pipeline or a search, and the data that it sees."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .fitted import CoupledTransformer
from .supervised import SupervisedCMTF


def final_step(estimator: Any) -> tuple[Any, str]:
    """Return the factorization that ends a Pipeline, and its parameters' prefix."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    _refuse_supervised(estimator)
    if not isinstance(estimator, CoupledTransformer):
        raise TypeError(
            "estimator must be an instance of CMTF or CMTFALS, or a Pipeline that "
            f"ends in one; got {estimator!r}. Leave out any later step, as in "
            "pipeline[:-1]."
        )
    return estimator, prefix


def fitted_model(estimator: Any, supervised: bool = False) -> Any:
    """Return the factorization that a fitted estimator is, or holds as a step.

    With `supervised`, it may also be one that predicts an outcome.
    """
    model = _path_to_model(estimator)[-1]
    if not supervised:
        _refuse_supervised(model)
    return model


def model_and_input(
    estimator: Any, X: Any, supervised: bool = False
) -> tuple[Any, Any]:
    """Return the `fitted_model`, and X as the steps before it pass it on."""
    model = fitted_model(estimator, supervised)
    for steps in _path_to_model(estimator)[:-1]:
        X = steps.transform(X)
    return model, X


def fitted_sample_mode(estimator: Any) -> str | None:
    """Return the sample mode that a fitted estimator's first step knows, if any."""
    while isinstance(estimator, Pipeline) or hasattr(estimator, "best_estimator_"):
        is_pipeline = isinstance(estimator, Pipeline)
        estimator = estimator.steps[0][1] if is_pipeline else estimator.best_estimator_
    if hasattr(estimator, "_layout"):  # a BlockScaler
        return str(estimator._layout["sample_mode"])
    return getattr(estimator, "sample_mode_", None)


def _refuse_supervised(estimator: Any) -> None:
    if isinstance(estimator, SupervisedCMTF):
        raise TypeError(
            f"This needs a whole factorization, but a {type(estimator).__name__} shows "
            "a few components that were chosen by y. Pass its fitted estimator_, which "
            "has them among the others. If it ends a Pipeline, first transform X by "
            "the earlier steps, as in pipeline[:-1].transform(X)."
        )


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
