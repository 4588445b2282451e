import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jumpset import Cells, InputError


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(0, 1000))
def test_total_variation_on_a_grid_is_the_sum_of_differences_times_facets(shape, seed):
    random = np.random.default_rng(seed)
    lengths = random.uniform(0.5, 2, len(shape))
    control = random.integers(0, 4, shape).astype(float)
    spacing = lengths / shape
    expected = sum(
        np.abs(np.diff(control, axis=axis)).sum() * spacing.prod() / spacing[axis]
        for axis in range(len(shape))
    )
    cells = Cells.grid(shape, lengths)
    assert cells.total_variation(control.ravel()) == pytest.approx(expected)
    assert cells.volumes.sum() == pytest.approx(lengths.prod())


def test_a_grid_is_in_c_order():
    centers = Cells.grid((2, 2), lengths=(1, 4), origin=(0, -2)).centers
    assert centers.tolist() == [[0.25, -1], [0.25, 1], [0.75, -1], [0.75, 1]]


def test_a_vector_jump_counts_by_its_length():
    assert Cells.grid(2).total_variation([[0, 0], [3, 4]]) == 5


@pytest.mark.parametrize(
    ("build", "phrase"),
    [
        (lambda: Cells.grid((10**6, 10**6)), "limit"),
        (lambda: Cells.grid((0, 3)), "positive"),
        (lambda: Cells.grid((3, 3), lengths=(1, 1, 1)), "lengths"),
        (lambda: Cells([1, -1], [0, 1], [[0, 1]], [1]), "volumes"),
        (lambda: Cells([1, 1], [0, 1], [[0, 2]], [1]), "edge"),
        (lambda: Cells([1, 1], [0, 1], [[0, 1]], [np.nan]), "areas"),
    ],
)
def test_bad_cells_are_refused(build, phrase):
    with pytest.raises(InputError, match=phrase):
        build()


def test_ragged_edges_are_an_input_error():
    with pytest.raises(InputError, match="edges"):
        Cells([1, 1], [0, 1], [[0, 1], [1]], [1, 1])
