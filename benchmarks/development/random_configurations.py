"""The contract of tests/contract, on seeded random configurations.

Each must recover its planted truth and have three more properties, drawn at random, or
else be refused by an error that the package raises itself. Run it before a release.
"""

import argparse
import contextlib
import io
import re
import sys
import traceback
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cmtf_sklearn
from benchmarks.tools.running import in_parallel
from benchmarks.tools.tables import print_table
from cmtf_sklearn import CMTF, CMTFALS, CMTFClassifier, CMTFImputer, CMTFRegressor

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from contract.checking import PROPERTIES, WrongAnswer, check
from contract.configurations import KNOWN, Configuration
from contract.fitting import Case
from contract.problems import NOISE
from contract.storages import STORAGES

ESTIMATORS = 12 * [CMTF] + 5 * [CMTFALS] + [CMTFImputer, CMTFClassifier, CMTFRegressor]
COUNTS_AND_FLAGS = "poisson", "negative_binomial", "bernoulli"
OPTIONS = {
    "offsets": ["features", "modes", {"matrix": "features"}],
    "block_weights": [
        "balanced",
        "noise",
        "feature_noise",
        "mode_noise",
        {"matrix": 3},
    ],
    "loss": ["huber", *({"matrix": loss} for loss in COUNTS_AND_FLAGS)],
    "alpha": [0, 1e-4],
    "nonnegative": [True, "gene", "sample"],
    "sparsity": [1e-4],
    "solver": ["ncg"],
    "init": ["random"],
    "fixed": [KNOWN],
    "smooth": ["day", {"day": 0.1}],
    "varying": ["day"],
}
NOISE_WEIGHTS = "noise", "feature_noise", "mode_noise"
OF_THE_TENSOR = "fixed", "smooth", "varying"
LAYOUTS = 4 * [("tensor", "matrix")] + [
    ("matrix",),
    *(("tensor", "matrix", third) for third in ("pathways", "graph", "weekly")),
]


class Outcome(NamedTuple):
    """How a configuration ended: "right", "refused", "wrong" or "crashed"."""

    kind: str
    message: str = ""


def draw(rng: np.random.Generator) -> Configuration:
    """Return an estimator with one to four options, and its data."""

    def pick(choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    estimator, blocks = pick(ESTIMATORS), pick(LAYOUTS)
    names = [
        name
        for name in OPTIONS
        if name in (CMTFALS if estimator is CMTFALS else CMTF)().get_params()
        and ("tensor" in blocks or name not in OF_THE_TENSOR)
    ]
    is_outer = estimator not in (CMTF, CMTFALS)
    if is_outer:  # their rank of 30 would fit the noise, if it were not learned
        names.remove("alpha")
    chosen = rng.choice(names, rng.integers(1, 5), replace=False).tolist()
    options = {name: pick(OPTIONS[name]) for name in chosen}
    weights = options.get("block_weights")
    if isinstance(options.get("loss"), dict) and weights not in NOISE_WEIGHTS:
        # Unless they are weighted by their noise, counts drown the other blocks.
        options["block_weights"] = {"matrix": NOISE**2}
    if "init" in options:
        options |= {"n_init": 3, "random_state": 0}
    return Configuration(
        estimator,
        options,
        outer={"n_components": 3, "random_state": 0} if is_outer else {},
        blocks=blocks,
        storage=pick(list(STORAGES)) if rng.random() < 0.3 else "array",
        missing=pick([0, 0.1, 0.2]),
    )


def attempt(seed: int) -> tuple[Configuration, Outcome]:
    rng = np.random.default_rng(seed)
    case = Case(draw(rng), seed)
    first, *others = PROPERTIES
    for name in first, *rng.choice(others, 3, replace=False).tolist():
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                check(case, name)
        except Exception as error:
            if is_refusal(error):
                return case.configuration, Outcome("refused", str(error))
            kind = "wrong" if isinstance(error, WrongAnswer) else "crashed"
            return case.configuration, Outcome(kind, f"{name}: {error!r}")
    return case.configuration, Outcome("right")


def is_refusal(error: Exception) -> bool:
    """Tell whether an error comes from a `raise` statement of the package."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(last.filename).is_relative_to(cmtf_sklearn.__path__[0])
    is_raised = (last.line or "").startswith("raise ")
    return isinstance(error, ValueError | TypeError) and is_ours and is_raised


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many to draw")
    parser.add_argument("--quick", action="store_true", help="draw only four")
    given = parser.parse_args()
    seeds = range(given.first, given.first + (4 if given.quick else given.count))
    results = in_parallel(attempt, [(seed,) for seed in seeds])

    kinds = Counter(outcome.kind for _, outcome in results)
    print_table("Outcomes", ["Outcome", "Configurations"], kinds.most_common())
    refusals = Counter(
        re.sub(r"'\w+'|\d+", "_", outcome.message)[:100]
        for _, outcome in results
        if outcome.kind == "refused"
    )
    print_table("Refusals", ["Message", "Configurations"], refusals.most_common())
    faults = [
        (seed, configuration, outcome.kind, outcome.message[:200])
        for seed, (configuration, outcome) in zip(seeds, results, strict=True)
        if outcome.kind in ("wrong", "crashed")
    ]
    print_table("Faults", ["Seed", "Configuration", "Outcome", "Message"], faults)
    sys.exit(kinds["crashed"] > 0)


if __name__ == "__main__":
    main()
