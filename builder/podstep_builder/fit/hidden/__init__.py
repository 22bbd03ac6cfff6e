"""Steppers for snapshots that are not the whole state: probes, a surface, or a rig's log.

`timing` finds dead time and feed-through. `subspace` guesses the poles of a linear model, `modal`
fits it, and `identify` chooses its order. `nonlinear` adds a network, which `shooting` trains.
`programs` writes either as a stepper. `linear`, `neural` and `retimed` are the search's families.
"""
