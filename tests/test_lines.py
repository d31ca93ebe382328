"""The small parts that lines, domains and coefficients share."""

import math

import pytest
import torch

from torchflow.equations.diffusion import DiffusionField
from torchflow.fields.expansion import misfits
from torchflow.space.bases import next_count
from torchflow.space.breaks import on_axes
from torchflow.space.layout import Domain, Layout
from torchflow.space.line import Line, within

LIKE = torch.zeros(2, dtype=torch.float64)
HALF_LINE = Domain(1.0, math.inf, ("reflecting", "open"))


@pytest.mark.parametrize("kind", ["periodic", "box", "reflecting/absorbing"])
def test_a_bounded_line_spans_its_ends(kind):
    assert Line.between(-1, 3, kind, 8, LIKE).limits == pytest.approx((-1, 3))


def test_points_are_wrapped_on_a_circle_and_held_within_walls():
    pieces = Line.in_pieces(Layout(HALF_LINE, (1.0, 2.0), 4), LIKE)
    lines = Line.between(0, 2, "periodic", 8, LIKE), pieces, Line.hermite(8, LIKE)
    found = within(lines, LIKE.new_tensor([[2.5, 0, 99], [-0.5, 7, -99]]))
    assert torch.allclose(found, LIKE.new_tensor([[0.5, 1, 99], [1.5, 7, -99]]))


def test_only_an_infinite_end_is_truncated():
    assert HALF_LINE.truncated(2) == (1, 3)
    assert Domain(-math.inf, 1.0, ("open", "absorbing")).truncated(2) == (-1, 1)
    assert Domain(0.0, 5.0, ("absorbing", "absorbing")).truncated(2) == (0, 5)


def test_coarsening_drops_short_pieces_and_keeps_breaks():
    domain = Domain(0.0, 4.0, ("reflecting", "reflecting"))
    layout = Layout(domain, (0, 0.1, 1, 1.9, 2, 2.1, 3, 4), 4, breaks=(2,), shortest=1.0)
    assert layout.coarsened().edges == (0, 1, 2, 3, 4)


def test_counts_are_rounded_up_to_the_ladder():
    assert [next_count(n) for n in (1, 16, 16.5, 5000)] == [4, 16, 20, 1024]


def test_points_on_axes_differ_from_their_anchors_in_one_coordinate():
    anchors, places = LIKE.new_tensor([[1, 2], [3, 4]]), LIKE.new_tensor([[7], [8]])
    assert on_axes(anchors, torch.tensor([1, 0]), places).tolist() == [[[1, 7]], [[8, 4]]]


@pytest.mark.parametrize(
    ("given", "diagonal"), [(2.0, [2, 2]), ([2.0, 3.0], [2, 3]), ([[2.0, 1.0], [1.0, 3.0]], [2, 3])]
)
def test_a_diffusion_of_any_shape_gives_its_diagonal(given, diagonal):
    found = DiffusionField(given, "diffusion", LIKE).diagonal(LIKE[0], LIKE.new_zeros(3, 2))
    assert found.tolist() == [diagonal] * 3


def test_misfits_are_relative_at_any_scale():
    truth, guess = LIKE.new_tensor([3, 4]), LIKE.new_tensor([3, 5])
    assert misfits((guess, LIKE - 2000), (truth, LIKE - 2000)).tolist() == pytest.approx([0, 0.2])
