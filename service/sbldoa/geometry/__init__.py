"""Arrays, presets, search grids and steering vectors."""
