"""Checking that all of a figure's text can be read."""

import itertools


def texts(figure):
    """List the text that is drawn."""
    figure.draw_without_rendering()
    found = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for ax in figure.axes:
        found += [ax.title, *ax.texts]
        for axis in [ax.xaxis, ax.yaxis] * ax.axison:
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_major_ticks(), strict=False)
            shown = [tick for at, tick in ticks if low <= at <= high]
            found += [axis.label, *(text for t in shown for text in (t.label1, t.label2))]
    return [text for text in found if text.get_visible() and text.get_text()]


def assert_legible(figure, name=""):
    """No text is clipped, and none overlaps."""
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts(figure)]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), (name, text)
    for (one, box), (other, beside) in itertools.combinations(boxes, 2):
        assert not box.overlaps(beside), (name, one, other)
