"""A Gaussian process on a large grid, conditioned tile by tile on the measurements near each tile.

`tiles` cuts the grid, and `regions` gives each tile its prior. `points` and `neighbourhoods` choose
a tile's inputs. `gram`, `stages` and `solving` turn those into `weights`, on the host in float64.
`applying` multiplies the data by the weights in XLA, and closes the `seams` between tiles.
"""
