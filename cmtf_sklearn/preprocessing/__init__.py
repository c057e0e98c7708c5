"""Transform, centre and scale coupled blocks."""

from ._scaler import BlockScaler
from ._transformer import BlockTransformer

__all__ = ["BlockScaler", "BlockTransformer"]
