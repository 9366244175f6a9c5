"""A primal-dual interior point method, for stores with a curved or kinked cost on the level."""

from jaxasc._kernel.loading import constants_in

constants = constants_in("interior/constants.h")
