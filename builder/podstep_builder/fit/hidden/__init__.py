"""Steppers for snapshots that are not the whole state: probes, a surface, or a rig's log.

`timing` finds dead time and feed-through. `subspace` guesses the poles of a linear model, `modal`
fits it, and `identify` chooses its order. `nonlinear` goes on from there with a network.
`recipes` enters them in the search.
"""
