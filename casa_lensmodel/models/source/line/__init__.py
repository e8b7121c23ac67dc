"""Sources that differ from channel to channel.

    response  how each channel of a cube weights the velocities
    basis     the shapes from which each channel of a free cube is made
    rotation  the velocities of a thin rotating disc
    disc      that disc as a component that can be fitted

Velocities are in km/s, by the radio convention.
"""
