"""Compiling, caching and launching, and each way in which that can fail."""

import concurrent.futures
import ctypes
import logging
import re

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

import jaxasc
from jaxasc._kernel.gpu import compiling, devices, nvrtc

CENTER, ANSWER = np.float32([[0.5, 1, -1]] * 4), [[0.25, 0.75, 0]] * 4
CALL = compiling.Call("blocks", False, 3, (0,), (1,) * 5, (True,) * 5, (True, True), 6)


def project(center):
    return jaxasc.solve(jaxasc.Quadratic(center), np.float32([0, 0, 1])).x


def compiled():
    return jax.jit(lambda center: project(center)).lower(CENTER).compile()


@pytest.fixture
def fresh(gpu):
    """As in a new process. The machine is put back afterwards."""

    def forget():
        jax.clear_caches()
        for each in (
            devices.architecture,
            devices._verdict,
            devices.warn_once,
            nvrtc.compiler,
            compiling.program_for,
        ):
            each.cache_clear()

    saved, edit = bytes(gpu.machine), gpu.edit
    forget()
    yield gpu
    ctypes.memmove(ctypes.addressof(gpu.machine), saved, len(saved))
    gpu.edit = edit
    forget()


BREAKS = {
    "driver is for CUDA 12.*Update the driver": lambda gpu, _: setattr(
        gpu.machine, "version", 12080
    ),
    "does not know sm_35": lambda gpu, _: gpu.machine.capabilities.__setitem__(0, 35),
    "2 kinds of GPU.*CUDA_VISIBLE_DEVICES": lambda gpu, _: (
        setattr(gpu.machine, "devices", 2),
        gpu.machine.capabilities.__setitem__(1, 90),
    ),
    "driver does not answer": lambda gpu, _: setattr(gpu.machine, "devices", 0),
    "NVRTC was not found.*pip install": lambda _, patch: patch.setattr(
        nvrtc, "_FOLDERS", {99: "nowhere"}
    ),
    "did not compile.*no_such_name": lambda _, patch: patch.setattr(
        compiling, "_sources", lambda: {"cuda/kernel.cu": b"int k = no_such_name;"}
    ),
    "self-check, it gave a wrong answer": lambda gpu, _: setattr(
        gpu, "edit", lambda text: text.replace("shfl.sync.up", "shfl.sync.down")
    ),
    "self-check.*could not launch": lambda gpu, _: setattr(
        gpu, "edit", lambda text: text.replace("bar.warp.sync", "// ")
    ),
}


@pytest.mark.parametrize("cause", BREAKS)
def test_it_fails_safe_with_one_line(cause, fresh, monkeypatch, caplog):
    BREAKS[cause](fresh, monkeypatch)
    with caplog.at_level(logging.WARNING, "jaxasc"):
        programs = compiled(), compiled()
    fresh.launches.clear()
    np.testing.assert_allclose(programs[1](CENTER), ANSWER, atol=1e-6)
    assert fresh.launches == []
    (line,) = caplog.messages
    assert re.search(cause, line)


def test_one_variable_turns_it_off(fresh, monkeypatch, caplog):
    assert jaxasc.kernels() == ("cpu", "cuda")
    monkeypatch.setenv("JAXASC_GPU_KERNEL", "0")
    np.testing.assert_allclose(compiled()(CENTER), ANSWER, atol=1e-6)
    assert (jaxasc.kernels(), fresh.launches, caplog.messages) == (("cpu",), [], [])


def test_the_self_check_runs_once_and_from_under_a_mesh(fresh):
    mesh = jax.make_mesh((2,), ("rows",))
    sharded = jax.shard_map(project, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    with jax.set_mesh(mesh):
        center = jax.device_put(CENTER, jax.NamedSharding(mesh, jax.P("rows")))
        for function in sharded, project:
            np.testing.assert_allclose(jax.jit(function)(center), ANSWER, atol=1e-6)
    assert (
        len(fresh.launches) == 2 * 2 + 2 * 2
    )  # a solve and its derivative, and two solves, on each


def test_a_stored_executable_needs_no_compiler_and_each_context_loads_once(fresh, monkeypatch):
    stored = serialize_executable.serialize(compiled())
    monkeypatch.setattr(nvrtc.Compiler, "compile", None)
    program = serialize_executable.deserialize_and_load(
        *stored, execution_devices=jax.devices()[:1]
    )
    for context in 2, 3:
        fresh.machine.context, before = context, fresh.machine.loads
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(lambda _: np.asarray(program(CENTER)), range(4)))
        np.testing.assert_allclose(answers, [ANSWER] * 4, atol=1e-6)
        assert fresh.machine.loads == before + 1


def test_the_cache_is_reproducible_and_damage_costs_only_time(fresh, monkeypatch, tmp_path):
    def build(architecture=80):
        compiling.program_for.cache_clear()
        return compiling.program_for(CALL, architecture).binary.cubin

    monkeypatch.setenv("JAXASC_CACHE_DIR", str(tmp_path / "new"))
    first = build()
    (path,) = (tmp_path / "new").iterdir()
    whole = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(nvrtc.Compiler, "compile", None)
        assert build() == first
    for damaged in b"", whole[:-9], whole[:99] + b"?" + whole[100:]:
        path.write_bytes(damaged)
        assert compiling.read_cached(path.stem) is None
        assert build() == first
        assert compiling.read_cached(path.stem).cubin == first
    assert build(90) != first
    monkeypatch.setenv("JAXASC_CACHE_DIR", str(path / "under a file"))
    assert build() == first
