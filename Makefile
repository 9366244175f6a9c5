PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOLS := $(CURDIR)/build/tools
KERNEL := jaxasc/_kernel/libjaxasc_cpu.so
CXX_FILES := $(wildcard jaxasc/_kernel/src/*.h jaxasc/_kernel/src/*/* tests/*/*.cc)
KERNEL_SOURCES := $(filter jaxasc/%,$(CXX_FILES)) $(wildcard jaxasc/_kernel/src/*.inc) jaxasc/_kernel/CMakeLists.txt
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo battery depot home pictures test test-slow campaign lint docs sanitize cross wheel emulators bench cuda gpu has-gpu device

demo: $(VENV)/has-examples $(KERNEL)
	$(BIN)/python -m examples.solar

battery: $(VENV)/has-examples $(KERNEL)
	$(BIN)/python -m examples.battery

depot: $(VENV)/has-examples $(KERNEL)
	$(BIN)/python -m examples.depot

home: $(VENV)/has-examples $(KERNEL)
	$(BIN)/python -m examples.size_battery

pictures: demo battery depot home
	$(BIN)/python -m examples.operators
	{ sed -n '/^```python/,/^```$$/{/^```/!p}' docs/tutorial.md; \
	  for name in plan day learning; do echo "$$name""_figure.savefig('out/tutorial_$$name.png', dpi=70)"; done; \
	} | $(BIN)/python -
	cp out/solar.png out/battery.png out/depot.png out/home.png out/operators.png out/tutorial_*.png docs/

# $(call tests,which). pytest exits with 5 if TESTS holds none that need the optimiser.
tests = $(PYTEST) -m "$(1) and not optimised" $(TESTS) && \
  { OPTIMISE=1 $(PYTEST) -m "$(1) and optimised" $(TESTS) || test $$? = 5; }

test: $(VENV)/has-test $(KERNEL)
	$(call tests,not slow)

test-slow: $(VENV)/has-test $(KERNEL)
	$(call tests,slow)

campaign: $(VENV)/has-test $(VENV)/has-cuda-test $(KERNEL)
	for name in allocations stores real_stores sites round_numbers side_constraints routing \
	  networks accelerator; do \
	  $(BIN)/python -m tests.campaigns.$$name || exit 1; done
	CAMPAIGN=1 $(PYTEST) tests/gpu
	OPTIMISE=1 $(PYTEST)

lint: $(VENV)/has-lint $(VENV)/has-examples | $(TOOLS)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES) benchmarks/heap.c
	printf '%s\n' $(filter %.cc,$(CXX_FILES)) | xargs -P 2 -I FILE \
	  $(BIN)/clang-tidy --quiet FILE -- -std=c++17 -mavx2 -DJAXASC_TARGET=avx2 -DJAXASC_BYTES=32 \
	  -I jaxasc/_kernel/src -isystem $(TOOLS)/lib/python*/site-packages/jaxlib/include

# Python is not built with the sanitizers, so their run-time library has to be loaded first.
SANITIZED := JAXASC_KERNEL_DIR=build/sanitize JAXASC_REQUIRE_KERNEL=cpu JAX_PLATFORMS=cpu \
  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0

sanitize: $(VENV)/has-test build/sanitize/libjaxasc_cpu.so
	$(SANITIZED) $(PYTEST) tests/kernel/test_kernel.py

docs: $(VENV)/has-docs $(VENV)/has-examples
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

# Zig is clang with every target's headers and libraries.
ZIG := $(TOOLS)/bin/python -m ziglang c++ -g0 -target
WINE := /usr/lib/wine/wine64
ARM_ROOT := /usr/aarch64-linux-gnu

# Without forced inlining a build is several times as quick, and computes the same.
QUICK := -DCMAKE_CXX_FLAGS=-DJAXASC_SMALL_BUILD -DJAXASC_TARGETS=baseline

# $(call cross,folder,target,system,processor). Without -shared, Zig links a Mac's bundle as a program.
cross = CXX="$(ZIG) $(2)" $(call cmake,$(1),-DJAXASC_NATIVE_TEST=ON $(QUICK) -DCMAKE_SYSTEM_NAME=$(3) \
  -DCMAKE_SYSTEM_PROCESSOR=$(4) -DCMAKE_LINK_DEPENDS_USE_LINKER=OFF -DCMAKE_INSTALL_NAME_TOOL=true \
  -DCMAKE_MODULE_LINKER_FLAGS=-shared)

cross: $(TOOLS)/has-zig emulators
	$(call cross,linux-aarch64,aarch64-linux-gnu.2.28,Linux,aarch64)
	qemu-aarch64 -L $(ARM_ROOT) build/linux-aarch64/native_test
	$(call cross,windows,x86_64-windows-gnu,Windows,AMD64)
	WINEPREFIX=$(CURDIR)/build/wine WINEDEBUG=-all $(WINE) build/windows/native_test.exe
	$(call cross,macos,aarch64-macos.11.0,Darwin,arm64)

wheel: $(TOOLS)/has-zig
	rm -rf build/wheel dist/*.whl
	CXX="$(ZIG) x86_64-linux-gnu.2.28" JAXASC_KERNEL=REQUIRED CMAKE_ARGS=-DCMAKE_LINK_DEPENDS_USE_LINKER=OFF \
	  $(TOOLS)/bin/python -m build --outdir build/wheel . >build/wheel.log || { cat build/wheel.log; exit 1; }
	PATH="$(TOOLS)/bin:$$PATH" auditwheel repair --plat manylinux_2_28_x86_64 -w dist build/wheel/*.whl

bench: $(VENV)/has-peers $(KERNEL)
	$(BIN)/python -m benchmarks --output docs

cuda: $(VENV)/has-test $(VENV)/has-cuda-test $(KERNEL)
	$(PYTEST) tests/gpu
	$(BIN)/python -m benchmarks.gpu_instructions

# This downloads nothing if $(PYTHON) has JAX and pandas. It builds the library with that Python's
# jaxlib and the system's CMake, unless JAXASC_KERNEL_DIR names a folder that holds one.
gpu: has-gpu device

device: export JAXASC_KERNEL_DIR ?= $(CURDIR)/build/device
device:
	$(PYTHON) -c "import jax, pandas" || { echo 'Run: pip install "jax[cuda13]" pandas'; exit 1; }
	if [ "$$JAXASC_KERNEL_DIR" = $(CURDIR)/build/device ]; then \
	  cmake -S jaxasc/_kernel -B build/device -DPython_EXECUTABLE=$$(command -v $(PYTHON)) \
	    -DJAXASC_TARGETS=avx2 && cmake --build build/device --parallel; fi
	$(PYTHON) -m benchmarks.device $(OPTIONS)

has-gpu:
	@nvidia-smi -L 2>/dev/null | grep -q GPU || \
	  { echo "No NVIDIA GPU was found. 'make cuda' checks the GPU kernel without one."; exit 1; }

# Set-up. The kernel is built apart from the install, so that it is rebuilt when it changes.

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --config-settings wheel.cmake=false --editable ".[$*]"
	touch $@

# qpth pins an old NumPy, and torchsort would build for CUDA if it saw nvcc.
$(VENV)/has-peers: $(VENV)/has-bench
	$(BIN)/python -m pip install --quiet --upgrade setuptools wheel
	$(BIN)/python -m pip install --quiet --no-deps qpth
	PATH=/usr/bin:/bin $(BIN)/python -m pip install --quiet --no-build-isolation torchsort
	touch $@

$(TOOLS)/ready:
	$(PYTHON) -m venv $(TOOLS)
	sed -n 's/^ *"\(jaxlib.*python_version.*\)",$$/\1/p' pyproject.toml >$(TOOLS)/jaxlib.txt
	$(TOOLS)/bin/pip install --quiet --no-deps cmake ninja -r $(TOOLS)/jaxlib.txt
	touch $@

$(TOOLS)/has-zig: | $(TOOLS)/ready
	$(TOOLS)/bin/pip install --quiet "ziglang==0.17.*" auditwheel build patchelf
	touch $@

emulators:
	@test -x $(WINE) -a -d $(ARM_ROOT)/lib && command -v qemu-aarch64 >/dev/null || { \
	  root=$$([ "$$(id -u)" = 0 ] || echo sudo); $$root apt-get update -qq && $$root apt-get install \
	  -y -qq --no-install-recommends qemu-user libc6-arm64-cross wine wine64 >/dev/null; }

# $(call cmake,folder,options,target)
cmake = PATH="$(TOOLS)/bin:$$PATH" cmake -S jaxasc/_kernel -B build/$(1) -G Ninja --log-level=WARNING \
  -DPython_EXECUTABLE=$(TOOLS)/bin/python $(2) && $(TOOLS)/bin/cmake --build build/$(1) $(3)

$(KERNEL): $(KERNEL_SOURCES) | $(TOOLS)/ready
	rm -f $@
	if command -v $(CXX) >/dev/null; then $(call cmake,cpu) && cp build/cpu/$(@F) $@; fi

build/sanitize/libjaxasc_cpu.so: $(KERNEL_SOURCES) | $(TOOLS)/ready
	$(call cmake,sanitize,-DJAXASC_SANITIZE=ON -DJAXASC_TARGETS=wide)
