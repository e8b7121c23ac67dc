"""The steps of flagging a set, by commands and by measured noise. No flag is ever cleared."""

from casa_lensmodel.casa.edits.flag_commands import parse_commands, require_casa_opens, run_commands
from casa_lensmodel.casa.edits.flag_counts import FlagCounts
from casa_lensmodel.casa.edits.noise_flags import cut_on_noise

__all__ = ["FlagCounts", "cut_on_noise", "parse_commands", "require_casa_opens", "run_commands"]
