"""The pages of the paper's methods."""

import pytest

import jaxfusion as jf
from tests.pages import outputs, run


@pytest.mark.parametrize("name", ["method.md", "structured.md"])
def test_the_last_method_in_the_picture_has_the_least_error(name):
    page = run(name)
    *others, last = (jf.score(z, page["truth"])["u"].nrmse for z in page["results"].values())
    assert last < min(others)
    assert len(outputs(name)[0]["pictures"]) == 1
