import numpy as np

import jaxfusion as jf
from tests.pages import run


def test_a_users_equation_lowers_the_error_and_goes_through_a_model_file(tmp_path):
    page = run("tutorials/equation.md")
    errors, result = page["errors"], page["results"]["with the equation"]
    assert errors["with the equation"].std() < 0.6 * errors["kriging"].std()
    assert 0.90 < np.mean(abs(errors["with the equation"]) < 1.96 * result.std["c"]) < 0.99
    assert page["model"].caveats() == ()

    jf.save(page["model"], tmp_path / "model.h5")
    saved = jf.load(tmp_path / "model.h5", like=page["transport"])
    again = jf.fuse(page["measured"], saved, times=page["t"])
    np.testing.assert_allclose(again.mean["c"], result.mean["c"], atol=1e-5)
