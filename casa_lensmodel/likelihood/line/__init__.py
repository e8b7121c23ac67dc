"""The likelihood of a source that differs from channel to channel.

channel_sums   each channel's data, projected on the shapes of a free cube
profiles       rough fits of a line's profile
window         which channels hold the line, and the continuum under it
channel_prior  the prior of one channel about a template, and the source that it gives
free_cube      the source of each channel, with its neighbours as the template
free_source    that cube's light, moments and errors
spectrum       the fluxes by channel with their errors, and the numbers of the line
channel_stack  the data term of many channels at once
disc_cost      the cost of a lens and a rotating disc
measured_disc  all that is reported of that disc
"""
