"""A primal-dual interior point method, for networks, and for stores with a curved level cost."""

from jaxasc._kernel.loading import constants_in

constants = constants_in("interior/constants.h")
