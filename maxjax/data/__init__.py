"""Data: reading files, taking block maxima, and empirical summaries."""
