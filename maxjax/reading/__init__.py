"""Users' files, and the block maxima of what they hold."""

from maxjax.reading.blocks import BLOCKS, block_maxima
from maxjax.reading.files import ReadWarning, note
from maxjax.reading.grids import to_grid
from maxjax.reading.readers import as_blocks, file_stem, is_series, read, read_maxima, read_series
from maxjax.reading.saved import load
from maxjax.reading.seasonality import anomalies
