"""A step knows where its window lies in the image."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpufilt.engine.windows import Reach, Window
from tests.support.cases import CASES


@pytest.mark.parametrize("wraps", [False, True])
def test_the_placement_of_a_window_within_a_window(wraps):
    image = np.arange(2 * 30 * 40).reshape(2, 30, 40)
    reach = Reach(), Reach(3, wraps), Reach(2, wraps)
    step, pixels = next(iter(CASES.values())).step._replace(axes=(-2, -1)), image
    for core in np.s_[0:2, 1:12, 25:40], np.s_[0:2, 0:5, 8:14]:
        window = Window.around(core, pixels.shape, reach)
        step, pixels = step._replace(aux_inputs={}).within(window), window.read(pixels)
        placement = step.placement(pixels.shape)
        assert placement.shape == (30, 40)
        assert_array_equal(image[0][np.ix_(*placement.indices)], pixels[0])
