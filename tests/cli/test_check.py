import itertools
import re

from jaxfusion.checking import channel, compare, pairs
from jaxfusion.cli import main


def test_check_passes_here_and_fails_when_a_solver_is_off(capsys, monkeypatch):
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert "float32" in printed and "49 pairs" in printed and "2,769,408 unknowns" in printed
    differences = [float(number) for number in re.findall(r"difference (\S+)", printed)]
    assert len(differences) == 6 and max(differences) < 1e-3

    def one_percent_off(cost, *_, **__):
        exact = compare.closed_form(cost)
        return compare.Solution(1.01 * exact.value, exact.converged, exact.steps, exact.residual)

    monkeypatch.setattr(compare, "minimize", one_percent_off)
    problems = list(itertools.islice(pairs.pair_problems("float32"), 2))
    monkeypatch.setattr(pairs, "pair_problems", lambda dtype: problems)
    monkeypatch.setattr(channel, "channel_problem", lambda dtype: problems[0][1:])
    assert main(["check"]) == 1
    assert "optax on diagonal and dense: difference 1.0e-02" in capsys.readouterr().out
