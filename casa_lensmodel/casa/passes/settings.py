"""The tuned constants of the passes over the visibilities, with where each came from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class StreamingSettings:
    """How a pass is shared among threads and workers, and how much of its result is cached.

    All were set by judgement.
    """

    # More threads would wait for the one that reads, and each holds a block in memory.
    most_block_threads: int = 8
    blocks_ahead: int = 5  # how far reading may run ahead of the gridding
    most_share_cells: int = 500_000_000  # in one piece of a cluster's work
    shares_per_worker: int = 3
    # Smearing is estimated from a sample of each block, of about this many rows or cells.
    smearing_rows: int = 2000
    smearing_cells: int = 100_000
    most_cache_bytes: float = 2e9


@dataclass(frozen=True)
class SurveySettings:
    """The measurement of the noise from differences in time.

    Unless a comment says otherwise, these were set by judgement.
    """

    # With this many differences a sigma is good to 6 per cent, and chi2 is biased by under 1 per
    # cent.
    enough_differences: int = 100
    most_threads: int = 3  # each holds several copies of a time bin's sums
    # An antenna whose sigma is this many times below that of the others is warned of. It is more
    # than the largest dish of any array gains.
    quiet_sigma_ratio: float = 30.0
    # The share of the measured variance that may be signal without a warning: 2 per cent in sigma.
    notable_leakage: float = 0.04
    # The share of the data that may have too few differences without a warning.
    notable_share: float = 0.01


@dataclass(frozen=True)
class ChannelSampleSettings:
    """The size of the sample from which the correlation between channels is measured.

    A sample is one channel of one pair of rows. Unless a comment says otherwise, these were set by
    judgement.
    """

    samples_per_set: int = 400_000  # shared among the spectral windows
    # This many samples give the noise inflation of a window to about 1.5 per cent.
    fewest_samples: int = 120_000
    fewest_pairs: int = 64
    # If flags leave less than this share of the usable cells with a partner, rows are taken singly.
    paired_share: float = 0.25
    # Rows are sampled in runs, each of which holds a few integrations of a large array.
    run_rows: int = 6000
    fewest_runs: int = 4


STREAMING = StreamingSettings()
SURVEY = SurveySettings()
CHANNEL_SAMPLE = ChannelSampleSettings()
