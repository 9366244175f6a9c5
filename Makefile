PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOLS := $(CURDIR)/build/tools
KERNEL := jaxasc/_kernel/libjaxasc_cpu.so
CXX_FILES := $(wildcard jaxasc/_kernel/src/*.h jaxasc/_kernel/src/*/* tests/native/*.cc)
KERNEL_SOURCES := $(CXX_FILES) jaxasc/_kernel/CMakeLists.txt
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo battery pictures test campaign lint sanitize portable bench cuda gpu has-gpu has-nvcc

demo: $(VENV)/has-examples $(KERNEL)
	$(BIN)/python -m examples.solar

battery: $(VENV)/has-examples $(KERNEL)
	$(BIN)/python -m examples.battery

pictures: demo battery
	$(BIN)/python -m examples.operators
	cp out/solar.png out/battery.png out/battery_day.png out/operators.png docs/

test: $(VENV)/has-test $(KERNEL)
	$(PYTEST) $(TESTS)

campaign: $(VENV)/has-test $(KERNEL)
	$(BIN)/python -m tests.campaign
	$(BIN)/python -m tests.stores

lint: $(VENV)/has-lint $(VENV)/has-examples | $(TOOLS)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES) benchmarks/heap.c
	printf '%s\n' $(filter-out %/cuda/handler.cc,$(filter %.cc,$(CXX_FILES))) | xargs -P 2 -I FILE \
	  $(BIN)/clang-tidy --quiet FILE -- -std=c++17 -mavx2 -DJAXASC_TARGET=warp -DJAXASC_BYTES=32 \
	  -I jaxasc/_kernel/src -isystem $(TOOLS)/lib/python*/site-packages/jaxlib/include

# Python is not built with the sanitizers, so their run-time library has to be loaded first.
SANITIZED := JAXASC_KERNEL_DIR=build/sanitize JAXASC_REQUIRE_KERNEL=cpu JAX_PLATFORMS=cpu \
  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1:malloc_context_size=0

sanitize: $(VENV)/has-test build/sanitize/libjaxasc_cpu.so
	$(SANITIZED) $(PYTEST) tests/test_kernel.py -k "not warp"

portable: | $(TOOLS)/ready
	$(call cmake,clang,-DCMAKE_CXX_COMPILER=clang++-14 -DCMAKE_BUILD_TYPE=None -DCMAKE_CXX_FLAGS=-DJAXASC_SMALL_BUILD)
	$(call cmake,aarch64,-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_BUILD_TYPE=None \
	  -DCMAKE_CXX_FLAGS=-DJAXASC_SMALL_BUILD -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64)

bench: $(VENV)/has-peers $(KERNEL)
	$(BIN)/python -m benchmarks --output docs

cuda: has-nvcc $(VENV)/has-test build/cuda/libjaxasc_cuda.so build/sanitize/libjaxasc_cpu.so
	$(SANITIZED) $(PYTEST) tests/test_kernel.py -k warp
	$(BIN)/python -m benchmarks.occupancy build/cuda

gpu: has-gpu has-nvcc $(VENV)/has-test $(VENV)/has-peers $(KERNEL) build/cuda/libjaxasc_cuda.so
	$(BIN)/python -m pip install --quiet "jax[cuda13]"
	cp $(KERNEL) build/cuda/
	$(ON_THE_GPU) $(BIN)/python -m pytest
	$(ON_THE_GPU) $(WITH_CUDA_KERNEL) $(BIN)/python -m pytest
	$(ON_THE_GPU) $(BIN)/python -m benchmarks --output out/gpu-jax
	$(ON_THE_GPU) $(WITH_CUDA_KERNEL) $(BIN)/python -m benchmarks --output out/gpu-kernel

ON_THE_GPU := JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false
WITH_CUDA_KERNEL := JAXASC_KERNEL_DIR=build/cuda JAXASC_REQUIRE_KERNEL=cuda

has-gpu:
	@nvidia-smi -L 2>/dev/null | grep -q GPU || \
	  { echo "No NVIDIA GPU was found. 'make cuda' checks the CUDA kernel without one."; exit 1; }

has-nvcc:
	@command -v nvcc >/dev/null || \
	  { echo "nvcc was not found. Install the CUDA toolkit, and put it on the PATH."; exit 1; }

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
	$(TOOLS)/bin/pip install --quiet --no-deps cmake ninja $$(grep -o 'jaxlib==[0-9.]*' pyproject.toml)
	touch $@

# $(call cmake,folder,options,target)
cmake = PATH="$(TOOLS)/bin:$$PATH" cmake -S jaxasc/_kernel -B build/$(1) -G Ninja --log-level=WARNING \
  -DPython_EXECUTABLE=$(TOOLS)/bin/python $(2) && $(TOOLS)/bin/cmake --build build/$(1) $(3)

$(KERNEL): $(KERNEL_SOURCES) | $(TOOLS)/ready
	rm -f $@
	if command -v $(CXX) >/dev/null; then $(call cmake,cpu) && cp build/cpu/$(@F) $@; fi

build/sanitize/libjaxasc_cpu.so: $(KERNEL_SOURCES) | $(TOOLS)/ready
	$(call cmake,sanitize,-DJAXASC_SANITIZE=ON "-DJAXASC_TARGETS=avx2;wide;warp")

build/cuda/libjaxasc_cuda.so: $(KERNEL_SOURCES) | $(TOOLS)/ready
	mkdir -p $(@D)
	$(call cmake,cuda,-DJAXASC_CUDA=ON -DCMAKE_CUDA_FLAGS=-Xptxas=-v,--target jaxasc_cuda --clean-first) \
	  >$(@D)/ptxas.log || { cat $(@D)/ptxas.log; exit 1; }
