"""The keys of a source's components."""

import pytest

from casa_lensmodel.base.errors import InputError
from casa_lensmodel.models.source.parametric.keys import checked_value, parse_component


def test_missing_keys_take_defaults_or_are_left_out():
    item = {"profile": "sersic", "radius": "200mas", "flux": "2mJy", "errors": {"n": 0.1}}
    given = {"profile": "sersic", "radius": 0.2, "flux": 0.002}
    assert parse_component(item, "it", complete=False) == given
    defaults = {"dra": 0, "ddec": 0, "n": 1, "q": 1, "pa": 0}
    assert parse_component(item, "it", complete=True) == given | defaults
    assert parse_component("point", "it", complete=False) == {"profile": "point"}
    assert parse_component({}, "it", complete=False) == {"profile": "gaussian"}
    assert checked_value("point", "fluxscatter", 0, "fixed") == 0


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ({"profile": "spiral"}, "unknown profile"),
        ({"flux": 1}, "'fwhm' of it is missing"),
        ({"flux": 1, "radius": 1}, "belongs to 'sersic'"),
        ({"flux": 1, "fwhm": 1, "q": 2}, "use 1/q"),
        ({"flux": 0, "fwhm": 1}, "positive"),
        ({"profile": "sersic", "flux": 1, "radius": 1, "n": 20}, "from 0.2 to 8"),
        ({"profile": "point", "flux": 1, "fluxscatter": -1}, "at least 0"),
        (3, "give a dict"),
    ],
)
def test_refusals(item, message):
    with pytest.raises(InputError, match=message):
        parse_component(item, "it", complete=True)
