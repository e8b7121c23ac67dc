"""A search whose lens cannot fit the data stops, and says so."""

from types import SimpleNamespace

import pytest

from casa_lensmodel.pipeline import composite_fit


def misfitting(logevidence, loses_to_no_lens):
    grown = SimpleNamespace(best=SimpleNamespace(logevidence=logevidence), lens=None)
    grown.leaves_residual, grown.loses_to_no_lens = True, loses_to_no_lens
    grown.followed_to = lambda _: grown
    return grown


@pytest.mark.parametrize(
    ("found", "loses", "nsearches", "message"),
    [
        ([-50.0], True, 1, "no lens that beats none"),
        ([-50.0], False, 1, "no better lens"),
        ([100.0, 101.0], False, 2, "no better lens"),
    ],
)
def test_a_search_that_gains_nothing_is_the_last(
    monkeypatch, caplog, found, loses, nsearches, message
):
    dataset = SimpleNamespace(inverter=None, calibration=SimpleNamespace(is_idle=True))
    searches = []

    def locate(*_):
        searches.append(misfitting(found[len(searches)], loses))
        return searches[-1]

    monkeypatch.setattr(composite_fit, "_locate", locate)
    monkeypatch.setattr(composite_fit, "_turn_to", lambda *_, **__: None)
    monkeypatch.setattr(composite_fit, "with_light_in_mask", lambda *_: dataset)
    monkeypatch.setattr(composite_fit, "calibrate_and_regrow", lambda *given: given[:2])
    context = SimpleNamespace(stopwatch=None)
    _, grown = composite_fit._with_mask_grown(dataset, misfitting(0.0, loses), context)
    assert len(searches) == nsearches and message in caplog.text
    assert grown.best.logevidence == max(0.0, *found)
