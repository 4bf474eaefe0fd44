from types import SimpleNamespace

import numpy as np
import pytest

from jaxfusion.methods.kriging.windows import covering_masks, mask_numbers


@pytest.mark.parametrize("pauses", [5, 40, 400])
def test_a_few_masks_cover_all_that_the_intervals_miss(pauses):
    first, last = np.sort(np.random.default_rng(pauses).integers(4, 29, (2, pauses, 1)), 0)
    missing = np.vstack([(first <= np.arange(29)) & (np.arange(29) <= last), np.zeros(29, bool)])
    masks = covering_masks(missing)
    numbers = mask_numbers(SimpleNamespace(missing=masks), missing)
    left_out = np.array(masks)[numbers[:-1] - 1]
    assert len(masks) <= 24 and numbers[-1] == 0 and numbers[:-1].all()
    assert (left_out >= missing[:-1]).all()
    assert (left_out & ~missing[:-1]).sum(1).mean() <= (0 if pauses < 24 else 8)
