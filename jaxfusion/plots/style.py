"""One name and one colour for each method, from Okabe and Ito's and Tol's colour-blind palettes."""

METHOD_STYLES: dict[str, dict[str, str]] = {
    "truth": {"label": "Truth", "color": "#000000"},
    "space": {"label": "Space spline", "color": "#E69F00"},
    "time": {"label": "Time spline", "color": "#56B4E9"},
    "lse": {"label": "LSE", "color": "#009E73"},
    "diagonal": {"label": "Diagonal fusion", "color": "#D55E00"},
    "structured": {"label": "Structured fusion", "color": "#CC79A7"},
    "kriging": {"label": "Kriging", "color": "#0072B2"},
    "regression": {"label": "Regression", "color": "#882255"},
    "auto": {"label": "Auto", "color": "#332288"},
}
"""Keyword arguments for matplotlib's `plot`, by method."""
