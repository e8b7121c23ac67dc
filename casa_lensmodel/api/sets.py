"""Read Measurement Sets for `LensProblem.from_ms`. This imports CASA."""

from __future__ import annotations

import os
import warnings
from contextlib import closing
from typing import Any

from casa_lensmodel.api.arrays import OPTION_KEYS, options_among
from casa_lensmodel.base.builtin_values import to_builtin
from casa_lensmodel.base.errors import InputError, customary_spelling, require_known
from casa_lensmodel.base.text import user_path
from casa_lensmodel.casa.ms.selection import SELECTION_KEYS, spell_selections
from casa_lensmodel.models.source.parametric.unlensed import parse_components
from casa_lensmodel.numerics.parallel.choice import make_executor
from casa_lensmodel.pipeline.bands import open_bands
from casa_lensmodel.pipeline.config import SourceConfig
from casa_lensmodel.pipeline.dataset import Dataset, MaskSource
from casa_lensmodel.pipeline.loading import load_dataset
from casa_lensmodel.tasks.config.data import GRID_KEYS, read_data_config

_KEYS = (*OPTION_KEYS, *SELECTION_KEYS, *GRID_KEYS, "cluster", "unlensed", "pbcor")


def dataset_from_ms(vis: Any, mask: str | os.PathLike[str] = "", **options: Any) -> Dataset:
    """Return the compressed data of one set or several, for the arguments of `from_ms`."""
    vis = to_builtin(vis)
    options = spell_selections(to_builtin(options), vis)
    require_known("option", options, _KEYS)
    if options.get("pbcor", False) not in (True, False):
        raise InputError(f"pbcor is {options['pbcor']!r}; give True or False.")
    unlensed = parse_components(options.get("unlensed", []))
    if unlensed is None:
        message = "Only the tasks search for unlensed light, so none is modelled. Give a list."
        warnings.warn(message, stacklevel=3)
    source = SourceConfig(options_among(options), unlensed=unlensed or ())
    (band,) = open_bands(read_data_config({"vis": vis, **options}))
    mask_source = MaskSource(user_path(mask) if mask else None)
    cluster = customary_spelling(str(options.get("cluster", "")), ["local"])
    with closing(make_executor(cluster, source.options.nthreads)) as executor:
        return load_dataset(band, source, mask_source, executor)
