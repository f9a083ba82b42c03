"""Users' files, and the block maxima of what they hold."""

from maxjax.reading.blocks import BLOCKS, block_maxima
from maxjax.reading.dated import as_blocks, is_series
from maxjax.reading.files import ReadWarning, note
from maxjax.reading.maps import to_grid
from maxjax.reading.readers import read, read_maxima, read_series
from maxjax.reading.saved import load
from maxjax.reading.seasonality import anomalies
from maxjax.reading.sources import by_variable, file_stem
