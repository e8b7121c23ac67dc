"""The tuned constants of the sources of lines. All were chosen by judgement."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ResponseSettings:
    """The grid of velocities on which the channels' responses are tabulated."""

    steps_per_channel: int = 16
    most_steps: int = 4096
    margin: float = 500.0  # km/s beyond the channels, from where light can still reach them


@dataclass(frozen=True)
class BasisSettings:
    """The nodes of a free cube."""

    nodes_per_beam: float = 1.0  # of the lensed light
    node_counts: tuple[int, int] = (40, 300)  # the least and the most
    brightness_power: float = 0.7  # The nodes follow this power of the lensed brightness.
    rays_per_node: int = 30  # from whose clusters the nodes are placed
    border_nodes: int = 12


@dataclass(frozen=True)
class DiscPriorSettings:
    """The default priors of a disc's own keys. Each pair is a Gaussian's mean and sigma."""

    inclination: tuple[float, float] = (60.0, 25.0)  # degrees; close to that of random axes
    inclination_range: tuple[float, float] = (5.0, 85.0)
    # These have the median first, and then the sigma of the logarithm.
    vmax: tuple[float, float] = (250.0, 1.0)
    dispersion: tuple[float, float] = (50.0, 1.0)
    turnover_over_radius: tuple[float, float] = (0.3, 1.2)  # over the usual radius of a source
    least_dispersion: float = 3.0  # km/s
    velocity_unit: float = 200.0  # km/s; a large change of the systemic velocity


RESPONSE = ResponseSettings()
BASIS = BasisSettings()
DISC_PRIORS = DiscPriorSettings()
