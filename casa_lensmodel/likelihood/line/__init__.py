"""The likelihood of a source that differs from channel to channel.

channel_sums   each channel's data, projected on the shapes of a free cube
window         which channels hold the line, and the continuum under it
free_cube      the source of each channel, with a prior from its neighbours
spectrum       the fluxes by channel with their errors, and the numbers of the line
channel_stack  the data term of many channels at once
disc_cost      the cost of a lens and a rotating disc
measured_disc  all that is reported of that disc
"""
