"""Users' files, and the block maxima of what they hold."""

from maxjax.reading.blocks import BLOCKS, block_maxima
from maxjax.reading.cells import Options
from maxjax.reading.files import ReadWarning, note
from maxjax.reading.grids import to_grid
from maxjax.reading.readers import (
    as_blocks,
    file_stem,
    is_series,
    naming,
    read_each,
    read_maxima,
    read_series,
)
from maxjax.reading.saved import load
from maxjax.reading.seasonality import anomalies
from maxjax.reading.variables import stack_variables
