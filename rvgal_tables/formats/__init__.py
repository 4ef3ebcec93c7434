"""File formats and frames, each reduced to blocks of cells."""
