"""The page of the paper's methods."""

import jaxfusion as jf
from tests.pages import outputs, run


def test_the_fusion_beats_its_peers_and_correlation_adds_to_it():
    page = run("method.md")
    errors = {name: jf.score(z, page["truth"])["u"].nrmse for name, z in page["results"].items()}
    assert errors.pop("structured") < errors.pop("diagonal") < min(errors.values())
    assert len(outputs("method.md")[0]["pictures"]) == 1
