import dataclasses

import numpy as np

import jaxfusion as jf
from jaxfusion.checking import compare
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


def test_with_no_reference_a_wrong_closed_form_is_caught(x64, monkeypatch):
    _, cost, _ = next(pair_problems(np.float64))
    assert all(agreement.passed for agreement in jf.compare_solvers(cost).values())
    exact = jf.closed_form(cost)
    wrong = dataclasses.replace(exact, value=1.001 * exact.value)
    monkeypatch.setattr(compare, "closed_form", lambda cost: wrong)
    assert not jf.compare_solvers(cost)["closed_form"].passed
