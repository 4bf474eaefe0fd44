"""The equations of an incompressible flow on a grid, and what follows from them."""
