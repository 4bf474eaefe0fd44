"""--import and --method MODULE:CLASS."""

import sys
from pathlib import Path

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion._support import pytrees
from jaxfusion.cli import main
from tests.flows import gaussian_flow

MODULE = """
import dataclasses
import jax.numpy as jnp
import jaxfusion as jf

def shape(level):
    return 2 * level

@jf.pytree
class Level(jf.Model):
    level: float
    function: object = jf.static()

    def plan(self, window):
        return self.setup.times(window).output

    def estimate(self, data, plan):
        return {"u": jnp.full((len(plan), *self.setup.rig.shape), self.function(self.level))}, {}

@dataclasses.dataclass(frozen=True)
class Flat(jf.Method):
    level: float
    function: object = shape

    def fit(self, measured, setup):
        return Level(setup, self.level, self.function)

ready = Flat(4.0)
"""


@pytest.fixture
def forget(tmp_path, monkeypatch):
    """Work in a folder with a user's module. Calling this forgets the module, as a new run does."""
    monkeypatch.chdir(tmp_path)
    jf.save(jf.subsample(gaussian_flow((25, 7, 8), (5, 3, 3)), 3, 4), "m.h5")
    Path("mine.py").write_text(MODULE)
    Path("broken.py").write_text("x = 1\nimport absent_dependency\n")
    Path("json.py").write_text("")
    path = list(sys.path)

    def forget():
        sys.modules.pop("mine", None)
        pytrees._CLASSES.pop("mine.Level", None)

    yield forget
    forget()
    assert sys.path == path


def test_a_users_method_is_fitted_saved_and_used_again(forget, capsys):
    assert main("fit model.h5 m.h5 --method mine:Flat --option level=1.5".split()) == 0
    forget()
    assert main("info model.h5".split()) == 2
    assert "mine" not in sys.modules  # A file imports nothing.
    assert "class 'mine.Level'" in capsys.readouterr().err
    assert main("fuse m.h5 out.h5 --model model.h5 --import mine".split()) == 0
    np.testing.assert_array_equal(jf.load("out.h5").mean["u"], np.full((25, 7, 8), 3.0))


def test_a_method_may_be_an_object_in_a_file_elsewhere(forget):
    Path("code").mkdir()
    Path("mine.py").rename("code/mine.py")
    assert main("fuse m.h5 out.h5 --method code/mine.py:ready".split()) == 0
    assert (jf.load("out.h5").mean["u"] == 8).all()


def test_a_method_lends_a_saved_model_its_lambda(forget):
    Path("mine.py").write_text(MODULE + "ready = Flat(4.0, lambda level: -level)")
    assert main("fit model.h5 m.h5 --method mine:ready".split()) == 0
    assert main("info model.h5 --import mine".split()) == 2
    assert main("info model.h5 --method mine:ready".split()) == 0
    assert main("fuse m.h5 out.h5 --model model.h5 --method mine:ready".split()) == 0
    assert (jf.load("out.h5").mean["u"] == -4).all()


def test_a_model_that_a_script_saved_opens_once_the_script_is_imported(forget):
    script = {"__name__": "__main__"}
    exec(MODULE, script)
    jf.save(jf.fit(jf.load("m.h5"), script["ready"]), "model.h5")
    del pytrees._CLASSES["__main__.Level"]
    assert main("info model.h5 --import mine.py".split()) == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--import absent", "no module 'absent'"),
        ("--method absent.inner:Flat", "no module 'absent.inner'"),
        ("--import broken", "line 2 of broken.py: ModuleNotFoundError: No module named 'absent_"),
        ("--import json", "json.py: another module is called 'json'"),
        ("--method mine:Flta", "mine:Flta does not exist. Choose from Flat, ready"),
        ("--method mine:Level", "mine:Level is not a jaxfusion.Method"),
        ("--method mine:Flat", "argument: 'level'"),
        ("--method mine:Flat --option level=1 --option lvl=1", "no option ['lvl']"),
    ],
)
def test_what_is_wrong_or_missing_is_named(forget, capsys, flags, cause):
    assert main(f"fuse m.h5 out.h5 {flags}".split()) == 2
    assert cause in capsys.readouterr().err
