import numpy as np

import jaxfusion as jf
from jaxfusion.checking.pairs import pair_problems


def test_every_pair_of_structures_in_float64(x64):
    """`tests/cli/test_check.py` runs them in float32."""
    problems = list(pair_problems(np.float64, seed=1))
    assert len(problems) == 7 * 7
    for name, cost, answer in problems:
        for solver, agreement in jf.compare_solvers(cost, reference=answer).items():
            assert agreement.passed and agreement.difference < 1e-6, (name, solver)

    wrong = jf.compare_solvers(cost, reference=1.00001 * answer)
    assert not any(agreement.passed for agreement in wrong.values())
