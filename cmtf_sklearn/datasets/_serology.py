"""A real coupled data set, cut from the serology panel that TensorLy ships."""

from typing import Literal, overload

import numpy as np
from sklearn.utils import Bunch
from tensorly.datasets import load_covid19_serology

from .._data.dataset import CoupledDataset
from .._utils.support import Array

_DESCRIPTION = """\
Antibody responses to SARS-CoV-2 in 438 serum samples.

Both blocks come from one panel, the samples x 6 antigens x 11 readouts tensor
that TensorLy ships, centred across samples. They are not separate assays:
- "fc_receptors" is its 5 Fc-receptor readouts: sample x antigen x receptor.
- "isotypes" is its 6 antibody readouts, with a column for each isotype against
  each antigen, such as "IgG1 RBD".
The target is each sample's disease status.

Measured by Zohar et al., "Compromised humoral functional evolution tracks with
SARS-CoV-2 mortality", Cell 183(6), 1508-1519 (2020). Prepared by Tan et al.,
"Tensor-structured decomposition improves systems serology analysis", Molecular
Systems Biology 17(9), e10243 (2021). MIT licence, copyright 2022 The Regents of
the University of California.
"""


@overload
def load_covid_serology(*, return_X_y: Literal[False] = False) -> Bunch: ...
@overload
def load_covid_serology(
    *, return_X_y: Literal[True]
) -> tuple[CoupledDataset, Array]: ...
def load_covid_serology(
    *, return_X_y: bool = False
) -> Bunch | tuple[CoupledDataset, Array]:
    """Load an Fc-receptor tensor coupled with an antibody-isotype matrix.

    Both come from one panel of 438 serum samples, measured by Zohar et al.
    (2020), prepared by Tan et al. (2021) and shipped with TensorLy. Nothing is
    downloaded. The samples are sorted by status, so shuffle them in a split.

    Parameters
    ----------
    return_X_y : bool, default=False
        Whether to return ``(data, target)`` instead of a Bunch.

    Returns
    -------
    Bunch
        `data` is a `CoupledDataset`, `target` each sample's disease status,
        and `DESCR` the description with full credits.

    See Also
    --------
    make_coupled : Generated data with known factors.

    Examples
    --------
    >>> load_covid_serology().data
    CoupledDataset of 438 samples (mode 'sample')
      fc_receptors: sample (438) x antigen (6) x receptor (5)
      isotypes: sample (438) x isotype (36)
    """
    panel = load_covid19_serology()
    tensor = np.asarray(panel.tensor)
    status, antigens, readouts = (np.array(ticks) for ticks in panel.ticks)
    is_receptor = np.char.startswith(readouts, "Fc")
    data = CoupledDataset(
        {
            "fc_receptors": tensor.compress(is_receptor, axis=2),
            "isotypes": tensor.compress(~is_receptor, axis=2).reshape(len(status), -1),
        },
        modes={
            "fc_receptors": ("sample", "antigen", "receptor"),
            "isotypes": ("sample", "isotype"),
        },
        labels={
            "antigen": antigens,
            "receptor": readouts[is_receptor],
            "isotype": np.array(
                [f"{i} {a}" for a in antigens for i in readouts[~is_receptor]]
            ),
        },
    )
    if return_X_y:
        return data, status
    return Bunch(data=data, target=status, DESCR=_DESCRIPTION)
