PYTHON ?= python3
VENV ?= .venv
# The tests compile the CUDA kernels with CuPy, which needs no GPU. Use cuda12 with a driver older than 580, or a Pascal
# or Volta card. The last choice is kept.
CUDA ?= $(or $(patsubst $(VENV)/.installed-%,%,$(firstword $(wildcard $(VENV)/.installed-cuda*))),cuda13)
ifeq ($(filter cuda12 cuda13,$(CUDA)),)
$(error CUDA=$(CUDA) is not one of cuda12 and cuda13)
endif
DEV := $(VENV)/.installed-$(CUDA)
CXX_SOURCES := $(shell find kernels benchmarks tests -name '*.[ch]pp' -o -name '*.cu')
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(wildcard kernels/*/*.[ch]pp)
# The build tools live in the environment and the objects are kept, so a second install compiles only what has changed.
INSTALL := $(VENV)/bin/pip install --no-build-isolation --config-settings=build-dir=$(abspath $(VENV))/build --editable
# Three workers keep two cores busy, because many tests wait for other processes.
PYTEST := $(VENV)/bin/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder
STUB := $(VENV)/bin/python -m nanobind.stubgen --quiet --module wfs_server._native --output-file

.PHONY: demo quick test heavy gpu docs lint format clean

demo: $(VENV)/.installed
	$(VENV)/bin/wfs-server demo $(ARGS)

# The tests start hundreds of processes. Where Python is set to write no bytecode, each would compile the package again.
test: $(DEV)
	@$(VENV)/bin/python -m compileall -q wfs_server
	$(PYTEST) -m 'not heavy' $(ARGS)

heavy: $(DEV)
	@$(VENV)/bin/python -m compileall -q wfs_server
	$(PYTEST) --dist load -m heavy $(ARGS)

quick: $(DEV)
	@$(VENV)/bin/python -m compileall -q wfs_server
	$(PYTEST) -m 'not slow and not heavy' $(ARGS)

gpu: $(DEV)
	$(VENV)/bin/pytest --quiet -m gpu
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m tests.backends.cuda.report

# Any warning, such as a broken link or a docstring that does not parse, is an error.
docs: $(DEV)
	$(VENV)/bin/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/manual
	@echo "Open build/manual/docs/index.html."

lint: $(DEV)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(STUB) $(VENV)/_native.pyi
	diff wfs_server/_native.pyi $(VENV)/_native.pyi
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

format: $(DEV)
	$(VENV)/bin/ruff format .
	$(VENV)/bin/clang-format -i $(CXX_SOURCES)
	$(STUB) wfs_server/_native.pyi

clean:
	rm -rf $(VENV) build dist

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

# Another nanobind may lay the stub out differently.
$(VENV)/.build-tools: | $(VENV)/bin/pip
	$(VENV)/bin/pip install 'scikit-build-core>=0.11' 'nanobind==3.1.*' cmake ninja
	@touch $@

# pip is not quiet, so that a slow download or compiler shows signs of life.
$(VENV)/.installed: $(BUILD_INPUTS) | $(VENV)/.build-tools
	@echo "Installing into $(VENV) and compiling the kernels. The first time takes one to five minutes."
	$(INSTALL) .
	@touch $@

# The two CuPy wheels write the same files, so a change of CUDA removes the one before it installs the other.
$(DEV): $(BUILD_INPUTS) | $(VENV)/.build-tools
	@echo "Installing into $(VENV) with the test tools and $(CUDA). The first time takes two to six minutes."
	@test -e $@ || $(VENV)/bin/pip uninstall --quiet --quiet --yes cupy-cuda12x cupy-cuda13x \
		nvidia-cuda-nvrtc nvidia-cuda-runtime nvidia-cuda-nvrtc-cu12 nvidia-cuda-runtime-cu12
	@rm -f $(filter-out $@,$(wildcard $(VENV)/.installed-cuda*))
	$(INSTALL) '.[dev,$(CUDA)]'
	@touch $@ $(VENV)/.installed
