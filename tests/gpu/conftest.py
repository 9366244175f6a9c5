import jax
import pytest

from jaxasc._kernel.gpu import devices
from tests.gpu import stand_in

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_compilation_cache", False)


@pytest.fixture(autouse=True)
def gpu():
    machine = stand_in.installed()
    devices.obstacle(with_self_check=True)  # so that no test counts its launches
    machine.launches.clear()
    return machine
