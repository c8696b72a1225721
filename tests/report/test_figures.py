import itertools

import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from references import random_state

import qtomo_jax as qtomo
from qtomo_jax import plot
from qtomo_jax.plot import style
from qtomo_jax.report.figure import picture


def overlaps(ax, monkeypatch):
    """3D labels are at their places only while they are drawn."""
    boxes, draw = {}, Text.draw

    def recorded(text, renderer):
        if text.get_visible() and text.get_text():
            boxes[id(text)] = text.get_text(), text.get_window_extent(renderer)
        draw(text, renderer)

    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    monkeypatch.setattr(Text, "draw", recorded)
    canvas.draw()
    assert len(boxes) > 4
    return [
        (a[0], b[0]) for a, b in itertools.combinations(boxes.values(), 2) if a[1].overlaps(b[1])
    ]


@pytest.mark.parametrize("dim", [2, 4, 8, 9, 16, 64])
@pytest.mark.parametrize(("draw", "projection"), [(plot.bars, "3d"), (plot.hinton, None)])
def test_axis_labels_do_not_overlap(dim, draw, projection, monkeypatch):
    ax = Figure((3.75, 3.2), layout="constrained").add_subplot(projection=projection)
    assert overlaps(draw(random_state(0, dim), ax), monkeypatch) == []


def test_bars_hang_below_the_zero_plane_and_the_target_is_framed():
    ax = Figure().add_subplot(projection="3d")
    plot.bars(qtomo.states.werner(0.8), ax, target=qtomo.states.bell("psi-"))
    below, above, plane, _, frames = ax.collections
    assert below.get_zorder() < plane.get_zorder() < above.get_zorder() < frames.get_zorder()
    assert ax.get_zlim() == pytest.approx((-0.5, 0.5))
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["positive", "negative", "target"]


@pytest.mark.thorough
def test_polarisation_data_are_labelled_with_their_letters():
    results = qtomo.analyse(qtomo.example(), seed=0, target="psi-", error_method="none")
    ax = picture(results.summaries).axes[0]
    assert [x.get_text() for x in ax.get_yticklabels()] == ["|HH⟩", "|HV⟩", "|VH⟩", "|VV⟩"]
    assert np.isclose(ax.get_zlim()[0], -0.5)  # the target's
    assert "⟨HV|" in str(results)


def test_a_name_is_drawn_in_any_font_that_has_it(monkeypatch):
    figure = Figure()
    title = figure.suptitle("run \u210a \U0010fffd")  # a script g, and a sign that nothing defines
    monkeypatch.setattr(style, "_system_fonts", lambda: [font_manager.findfont("STIXGeneral")])
    style._family_with.cache_clear()
    FigureCanvasAgg(style.with_fonts(figure)).draw()  # it would warn of a missing glyph
    style._family_with.cache_clear()
    assert title.get_text() == "run \u210a ?" and "STIXGeneral" in title.get_fontfamily()
