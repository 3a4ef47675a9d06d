# `make demo` and `make test` set up all that they need.
BIN := .venv/bin

.PHONY: demo test lint environment

demo: environment
	@$(BIN)/aeq-capacity demo $(FOLDER)

test:
	@sh scripts/environment.sh browser
	$(BIN)/pytest -n 2 --dist loadgroup

lint: environment
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

environment:
	@sh scripts/environment.sh
