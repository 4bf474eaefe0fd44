"""The Gaussian-process core, which kriging, the regression and planning share.

Everything here takes covariance matrices, so it serves a kernel of a lag and a kernel of features
alike. `likelihood` and `training` run in XLA. `conditioning` solves on the host, in float64.
"""
