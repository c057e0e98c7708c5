"""The covariates of some samples, coded as a fit has coded those of its own."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from .._utils.support import Array
from .adapters.saving import decode_labels, encode_labels
from .covariates import Covariate, Covariates
from .labels.labels import Labels


@dataclass(frozen=True)
class DesignMatrix:
    """A row for each sample, and a column for each level and for each slope.

    A sample whose covariate is a hole, an unseen level or the typical number has zeros.
    """

    #: The mode of the samples.
    mode: str
    #: By covariate, its levels, or else the typical number, which is the mean.
    codings: Mapping[Hashable, Labels | float]
    matrix: csr_array

    @classmethod
    def of(cls, covariates: Covariates, mode: str, n_samples: int) -> "DesignMatrix":
        """Return that of the samples of a fit."""
        codings = {name: _coding(each) for name, each in covariates.items()}
        return cls(mode, codings, csr_array((0, 0))).for_samples(covariates, n_samples)

    def for_samples(self, covariates: Covariates, n_samples: int) -> "DesignMatrix":
        """Return that of other samples, which may lack some covariates."""
        parts = [csr_array((n_samples, 0))]
        for name, coding in self.codings.items():
            if name in covariates:
                parts.append(_columns(name, covariates[name], coding))
            else:
                parts.append(csr_array((n_samples, _width(coding))))
        return replace(self, matrix=csr_array(hstack(parts, format="csr")))

    @property
    def columns(self) -> dict[Hashable, slice]:
        """Those of each covariate."""
        ends = np.cumsum([0, *map(_width, self.codings.values())]).tolist()
        return {name: slice(*ends[n : n + 2]) for n, name in enumerate(self.codings)}

    def take(self, rows: Array) -> "DesignMatrix":
        """Return that of some of its samples."""
        return replace(self, matrix=self.matrix[rows])

    def followed_by(self, other: "DesignMatrix") -> "DesignMatrix":
        """Return that of its samples, and then of some others."""
        both = vstack([self.matrix, other.matrix], format="csr")
        return replace(self, matrix=csr_array(both))

    def state(self) -> dict[str, Any]:
        """Return it as plain data, to be saved."""
        matrix, codings = self.matrix, dict[Hashable, Any](self.codings)
        for name, coding in self.codings.items():
            if isinstance(coding, Labels):
                codings[name] = encode_labels({"levels": coding.values})
        parts = matrix.data, matrix.indices, matrix.indptr, matrix.shape
        return {"mode": self.mode, "codings": codings, "matrix": parts}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "DesignMatrix":
        """Undo `state`."""
        parts, codings = state["matrix"], dict(state["codings"])
        for name, coding in state["codings"].items():
            if isinstance(coding, dict):
                codings[name] = Labels(decode_labels(coding)["levels"])
        return cls(state["mode"], codings, csr_array(parts[:3], parts[3]))


def _coding(covariate: Covariate) -> Labels | float:
    if covariate.has_levels:
        return covariate.distinct
    known = covariate.values[covariate.codes >= 0]
    return float(known.mean()) if known.size else 0.0


def _width(coding: Labels | float) -> int:
    return len(coding) if isinstance(coding, Labels) else 1


def _columns(name: Hashable, covariate: Covariate, coding: Labels | float) -> csr_array:
    """Return one covariate's part of a design matrix."""
    n_samples = len(covariate.codes)
    if isinstance(coding, Labels):
        places = np.append(coding.find(covariate.distinct), -1)[covariate.codes]
        rows = np.flatnonzero(places >= 0)
        values, columns = np.ones(len(rows)), places[rows]
    elif covariate.has_levels and len(covariate.distinct):
        raise ValueError(
            f"Covariate {name!r} held numbers or dates in fit, but now has levels, "
            f"such as {covariate.distinct.shown()[0]!r}. Convert it back, as "
            "pandas.to_numeric or pandas.to_datetime does."
        )
    else:
        rows = np.flatnonzero(covariate.codes >= 0)
        values, columns = covariate.values[rows] - coding, np.zeros_like(rows)
    return csr_array((values, (rows, columns)), (n_samples, _width(coding)))
