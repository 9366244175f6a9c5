import jax
import pytest

from tests.gpu import stand_in

jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True)
def gpu():
    machine = stand_in.installed()
    machine.launches.clear()
    return machine
