"""The values that the paper prints, for u, by case: Tables 2 and 3 of arXiv 1506.02511."""

RATIOS = {1: (5, 10), 2: (5, 20), 3: (10, 4), 4: (20, 4), 5: (5, 4), 6: (10, 10), 7: (20, 20)}
"""The space ratio and the time ratio."""

_METHODS = ("space", "time", "lse", "diagonal")
_ERRORS = [f"{kind}_{method}" for kind in ("mean", "max") for method in _METHODS]
_SETTINGS = ["spacing", "period", "loss_space", "loss_time"]

_ALL = {
    1: (0.05, 0.25, 0.29, 4.70, 0.14, 0.32, 0.25, 0.12, 0.16, 0.56, 0.33, 0.16),
    2: (0.05, 0.50, 0.29, 13.12, 0.14, 0.54, 0.38, 0.13, 0.16, 0.89, 0.49, 0.16),
    3: (0.11, 0.10, 5.03, 0.50, 0.36, 0.11, 0.30, 0.11, 0.47, 0.17, 0.37, 0.18),
    4: (0.22, 0.10, 9.99, 0.50, 0.68, 0.11, 0.57, 0.11, 0.86, 0.17, 0.68, 0.17),
    5: (0.05, 0.10, 0.29, 0.50, 0.14, 0.11, 0.13, 0.08, 0.16, 0.18, 0.15, 0.13),
    6: (0.11, 0.25, 5.03, 4.68, 0.36, 0.32, 0.34, 0.25, 0.47, 0.55, 0.49, 0.43),
    7: (0.22, 0.50, 9.99, 13.12, 0.68, 0.54, 0.64, 0.46, 0.85, 0.85, 0.78, 0.73),
}
_BY_SCALE = {
    (5, "large"): (0.08, 0.09, 0.10, 0.05, 0.06, 0.15, 0.11, 0.07),
    (6, "large"): (0.24, 0.25, 0.24, 0.15, 0.22, 0.45, 0.28, 0.21),
    (7, "large"): (0.56, 0.36, 0.51, 0.30, 0.60, 0.66, 0.60, 0.46),
    (5, "small"): (0.98, 0.56, 0.73, 0.55, 0.98, 0.86, 0.89, 0.81),
    (6, "small"): (0.98, 0.81, 0.90, 0.70, 0.97, 1.15, 1.07, 0.92),
    (7, "small"): (0.99, 0.92, 0.95, 0.78, 0.93, 1.08, 0.90, 0.86),
}


def published(case: int, scales: str) -> dict[str, float]:
    """The paper's values for "all", "large" or "small" scales, by the name of their column."""
    if scales == "all":
        return dict(zip(_SETTINGS + _ERRORS, _ALL[case], strict=True))
    return dict(zip(_ERRORS, _BY_SCALE[case, scales], strict=True))
