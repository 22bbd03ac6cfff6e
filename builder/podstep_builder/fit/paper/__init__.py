"""The recipe of Sentz et al.: a two-stage POD, and a residual network that steps in time."""

from podstep_builder.fit.paper.recipe import fit_paper

__all__ = ["fit_paper"]
