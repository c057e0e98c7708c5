"""Estimators with options, and for each the properties that it cannot have."""

from dataclasses import dataclass, field

import numpy as np

from cmtf_sklearn import CMTF, CMTFALS, CMTFClassifier, CMTFImputer, CMTFRegressor

LINKED = "poisson", "negative_binomial", "bernoulli"
#: Stands for the planted loadings of the markers, as the option `fixed`.
KNOWN = "known"
#: Stands for the first column of those.
PARTLY_KNOWN = "partly known"
#: What the estimators on top of a factorization give it by default.
INNER_OPTIONS = {"offsets": "features", "block_weights": "feature_noise"}
#: The studies in which a matrix alone is no better than its means without shrinkage.
UNSHRUNK = (
    "values_at_a_ceiling",
    "a_narrow_table_with_redundant_columns",
    "holes_in_patterns",
)


@dataclass(frozen=True)
class Configuration:
    """An estimator with its options, and the kind of data that it is given."""

    estimator: type = CMTF
    #: Those of the factorization, which may be the `estimator` of another.
    options: dict = field(default_factory=dict)
    #: Those of an estimator on top of a factorization.
    outer: dict = field(default_factory=dict)
    #: Those of a `BlockScaler` that comes first in a pipeline, if there is one.
    scaler: dict | None = None
    #: Those of a `BlockTransformer` that comes before that.
    transformer: dict | None = None
    blocks: tuple = ("tensor", "matrix")
    storage: str = "array"
    missing: float = 0.0
    #: Whether the samples have a batch and an age, with planted effects.
    covariates: bool = False
    #: Its `limits` that follow from no rule, since they depend on the draw too.
    misses: dict = field(default_factory=dict)

    @property
    def is_factorization(self):
        return self.estimator in (CMTF, CMTFALS)

    @property
    def is_pipeline(self):
        return self.scaler is not None or self.transformer is not None

    @property
    def is_supervised(self):
        return self.estimator in (CMTFClassifier, CMTFRegressor)

    @property
    def standardizes(self):
        """Whether each gene may have a unit of its own, as no other term ties them."""
        is_tied = self.offsets("matrix") == "modes" or "pathways" in self.blocks
        is_scaled = "gene" in (self.scaler or {}).get("within", "")
        by_noise = self.option("block_weights") == "feature_noise"
        return (is_scaled or by_noise) and not is_tied

    def option(self, name):
        """Return an option of the factorization, given or default."""
        given = self.options or ({} if self.is_factorization else INNER_OPTIONS)
        return (CMTF().get_params() | given)[name]

    def loss(self, block):
        loss = self.option("loss")
        return loss.get(block, "squared") if isinstance(loss, dict) else loss

    def offsets(self, block):
        if self.scaler is not None and self.scaler.get("center", True):
            return "features" if block in ("tensor", "matrix", "weekly") else None
        kind = self.option("offsets")
        kind = kind.get(block) if isinstance(kind, dict) else kind
        return kind or ("features" if self.has_effects(block) else None)

    def has_effects(self, block):
        return self.covariates and block in ("tensor", "matrix", "weekly")

    def has_units(self, block):
        return self.loss(block) not in LINKED

    @property
    def rank(self):
        """The planted rank, with a component to spare if it can die."""
        can_die = self.option("alpha") == "auto" and self.option("fixed") != KNOWN
        return self.options.get("n_components", 3 if can_die else 2)

    @property
    def has_spare_components(self):
        return self.is_factorization and self.rank > 2

    @property
    def limits(self):
        """By property, why its answers cannot be held to the usual standard.

        The property still runs, and must give finite results with no stray warning. It
        must also fail, so that this list cannot outlive its reasons.
        """
        limits, weights = dict(self.misses), self.option("block_weights")
        if not self.has_units("matrix"):
            pass  # counts and flags are neither rescaled nor weighted
        elif self.standardizes and self.scaler is not None:
            limits["column_of_zeros_beside_a_large_unit"] = (
                "The scaler lends it the largest scale, so that new values stay small."
            )
        elif not (self.standardizes or (self.is_supervised and weights == "noise")):
            limits["units_of_features"] = "The features of a block share one unit."
        if "tensor" not in self.blocks:
            limits["two_columns"] = "They cannot tell all that a sample has in them."
            if self.offsets("matrix") == "modes":
                limits["few_columns_and_their_total"] = limits["two_columns"]
            if self.option("alpha") == 0:
                for name in UNSHRUNK:
                    limits[name] = "Without shrinkage, few entries are fitted exactly."
        return limits

    @property
    def refusals(self):
        """By property, the error that it must end in."""
        refusals = {}
        if self.is_supervised:
            refusals["one_sample"] = "X has 1 sample"
        if self.option("varying"):
            for name in "warm_start", "warm_start_in_another_unit":
                refusals[name] = "does not work with warm_start"
            for name in "samples_in_batches", "later_entries_and_a_new_feature":
                refusals[name] = "partial_fit does not work with varying"
        return refusals

    def __str__(self):
        parts = [
            f"{name}={value}" for name, value in (self.options | self.outer).items()
        ]
        parts += [f"scaler={self.scaler}"] * (self.scaler is not None)
        parts += ["transformed"] * (self.transformer is not None)
        parts += ["+".join(self.blocks)] * (self.blocks != Configuration.blocks)
        parts += [self.storage] * (self.storage != "array")
        parts += [f"{self.missing:.0%} missing"] * bool(self.missing)
        parts += ["covariates"] * self.covariates
        return f"{self.estimator.__name__}({', '.join(parts)})".replace("'", "")


def _with(block):
    return ("tensor", "matrix", block)


ONE_ROW = {"samples_that_lack_an_assay": "One row cannot suit two unrelated blocks."}
NO_CALIBRATION = {"samples_that_lack_an_assay": "A varying mode has no calibration."}
NO_SPARE = dict.fromkeys(
    ["constant_column", "column_that_is_constant_but_for_rounding"],
    "Without offsets, a constant needs a component, and there is none to spare.",
)
OTHER_SIGNS = "A run that is placed anew can find other signs than it had in the fit."

CONFIGURATIONS = [
    # The defaults, the paper's objective, and each way to couple blocks.
    Configuration(),
    Configuration(CMTFALS, missing=0.2),
    Configuration(CMTF, {"alpha": 0, "solver": "ncg", "gtol": 1e-9, "max_fun": 9000}),
    Configuration(CMTF, {"offsets": "modes"}, blocks=("matrix",), missing=0.1),
    Configuration(CMTF, {"block_weights": {"matrix": 3}}, blocks=_with("pathways")),
    Configuration(CMTFALS, {"block_weights": "noise"}, blocks=_with("graph")),
    Configuration(CMTF, {"offsets": "features"}, blocks=_with("weekly"), missing=0.1),
    Configuration(CMTF, {"offsets": {"matrix": "features"}, "nonnegative": "gene"}),
    # Losses.
    Configuration(CMTF, {"loss": "huber", "block_weights": "balanced"}),
    Configuration(
        CMTF, {"loss": {"matrix": "poisson"}, "offsets": "modes"}, misses=ONE_ROW
    ),
    Configuration(CMTF, {"loss": {"matrix": "bernoulli"}, "block_weights": "noise"}),
    Configuration(CMTF, {"loss": {"matrix": "negative_binomial"}} | INNER_OPTIONS),
    # Constraints and penalties.
    Configuration(CMTF, {"nonnegative": True, "sparsity": 1e-4}, missing=0.1),
    Configuration(CMTFALS, {"nonnegative": "marker", "alpha": 1e-4, "tol": 1e-9}),
    Configuration(
        CMTF, {"fixed": KNOWN, "n_components": 2, "warm_start": True}, misses=ONE_ROW
    ),
    Configuration(CMTFALS, {"fixed": KNOWN, "n_components": 2} | INNER_OPTIONS),
    Configuration(CMTF, {"smooth": "day", "offsets": "features"}, missing=0.2),
    Configuration(CMTFALS, {"smooth": {"day": 0.1}, "warm_start": True}),
    Configuration(
        CMTF,
        {"varying": "day", "offsets": {"matrix": "features"}},
        misses=NO_CALIBRATION | {"a_narrow_table_with_redundant_columns": OTHER_SIGNS},
    ),
    Configuration(
        CMTFALS,
        {"varying": "day", "alpha": 0, "max_iter": 5000},
        misses=NO_CALIBRATION | {"holes_in_patterns": OTHER_SIGNS},
    ),
    # Starts.
    Configuration(
        CMTF,
        {"init": "random", "n_init": 2, "n_jobs": 1, "random_state": 1, "verbose": 1}
        | {"tol": 1e-9, "max_iter": 900},
    ),
    Configuration(
        CMTFALS,
        {"init": "random", "n_init": 2, "n_jobs": 1, "random_state": 1, "verbose": 1}
        | {"n_components": 2},
    ),
    # Storages.
    Configuration(CMTF, INNER_OPTIONS, storage="float32", missing=0.1),
    Configuration(CMTF, {"offsets": "modes"}, storage="sparse", missing=0.3),
    Configuration(CMTFALS, {"offsets": "features"}, storage="sparse zeros"),
    Configuration(
        CMTF, {"n_components": 2}, blocks=("matrix",), storage="dask", misses=NO_SPARE
    ),
    Configuration(CMTF, {"alpha": 0}, blocks=("matrix",), storage="sparse dask"),
    Configuration(CMTF, {"block_weights": "balanced"}, storage="torch", missing=0.1),
    # Scaled first.
    Configuration(
        CMTF,
        scaler={"within": "gene"},
        missing=0.1,
        misses={"values_at_a_ceiling": "The scaler magnifies the few untied values."},
    ),
    Configuration(CMTF, scaler={"center": False, "scale": False, "blocks": "matrix"}),
    # The estimators on top of a factorization.
    Configuration(
        CMTFImputer,
        outer={"n_components": 4, "n_jobs": 1, "random_state": 0}
        | {"min_value": -np.inf, "max_value": {"matrix": 1e30}},
        misses={"one_precise_sample": "Its held-out errors count as any other's."},
    ),
    Configuration(
        CMTFImputer,
        {"loss": {"matrix": "poisson"}} | INNER_OPTIONS,
        {"n_components": 3, "random_state": 0},
    ),
    Configuration(CMTFRegressor, missing=0.1),
    Configuration(
        CMTFRegressor,
        {"offsets": "features", "block_weights": "noise"},
        {"n_components": 1, "n_jobs": 1, "random_state": 0},
    ),
    Configuration(
        CMTFClassifier,
        INNER_OPTIONS,
        {"n_components": 1, "n_jobs": 1, "random_state": 0},
    ),
    # A configuration's place is its seed, so further ones come last.
    Configuration(
        CMTFALS,
        {"block_weights": "noise", "offsets": "features"},
        scaler={"within": ["marker", "gene"]},
        transformer={"func": np.negative, "inverse_func": np.negative}
        | {"blocks": "tensor"},
    ),
    Configuration(
        CMTFRegressor, {"offsets": "modes", "block_weights": "noise"}, missing=0.1
    ),
    Configuration(CMTFImputer, outer={"random_state": 0}, missing=0.1),
    Configuration(CMTF, {"rotation": "varimax"} | INNER_OPTIONS, blocks=("matrix",)),
    Configuration(
        CMTFALS,
        {"rotation": "varimax", "offsets": "features"},
        blocks=("matrix",),
        storage="float32",
        missing=0.1,
        misses={"few_columns_and_their_total": "The holes leave a sample too few."},
    ),
    # With covariates.
    Configuration(CMTF, covariates=True),
    Configuration(CMTFALS, INNER_OPTIONS, missing=0.2, covariates=True),
    Configuration(CMTF, {"loss": {"matrix": "poisson"}}, covariates=True),
    Configuration(CMTF, {"smooth": "day"}, blocks=_with("weekly"), covariates=True),
    Configuration(CMTF, {"offsets": "modes"}, storage="sparse", covariates=True),
    Configuration(
        CMTF,
        {"rotation": "varimax"},
        blocks=("matrix",),
        storage="sparse zeros",
        covariates=True,
        misses={
            "one_precise_sample": "Its weight ties the effects, and the fit stalls."
        },
    ),
    Configuration(
        CMTFImputer,
        outer={"random_state": 0},
        covariates=True,
        misses={
            "one_precise_sample": "Its held-out errors count as any other's.",
        },
    ),
    Configuration(CMTFRegressor, missing=0.1, covariates=True),
    # Single peaks, and some known loadings.
    Configuration(CMTF, {"unimodal": "day"}, missing=0.1),
    Configuration(CMTFALS, {"unimodal": "day", "fixed": PARTLY_KNOWN} | INNER_OPTIONS),
    Configuration(CMTF, {"fixed": PARTLY_KNOWN, "nonnegative": True}),
    # A noise level for each index of each mode.
    Configuration(CMTF, {"block_weights": "mode_noise", "offsets": "features"}),
    Configuration(
        CMTFALS,
        {"block_weights": "mode_noise", "offsets": "modes"},
        storage="sparse",
        missing=0.2,
        misses={
            "two_columns": "A sample's own offset takes one of them.",
            "values_that_are_mostly_tied": "A spare component takes some outliers.",
        },
    ),
    Configuration(
        CMTF,
        {"block_weights": "mode_noise", "loss": "huber"},
        blocks=_with("graph"),
        covariates=True,
        misses={"one_precise_sample": "Its weight ties the effects."},
    ),
]
