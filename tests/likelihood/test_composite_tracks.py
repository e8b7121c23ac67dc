"""The changes of a reported number along one direction of the lens."""

import numpy as np
import pytest

from casa_lensmodel.likelihood.composite.tracks import Track


def test_a_short_track_is_a_parabola_beyond_its_ends():
    distances = np.array([-2.0, 0.0, 2.0])
    draws = np.linspace(-3, 3, 7)
    changes = Track(distances, [], draws).drawn_changes(5 + distances + distances**2, 7)
    assert changes == pytest.approx(draws + draws**2)


def test_a_spike_on_a_long_track_does_not_overshoot():
    distances = np.array([-2.0, -1.0, 0.0, 1.0, 3.5, 3.6, 3.7])
    values = np.array([-0.4, -0.2, 0.0, 0.3, 2.0, 4.0, 2.5])
    track = Track(distances, [], np.linspace(-2, 4, 200))
    assert np.abs(track.through(values)(track.draws)).max() > 10
    changes = track.drawn_changes(values, 200)
    assert (changes.min(), changes.max()) == pytest.approx((-0.4, 4.0), abs=0.05)
