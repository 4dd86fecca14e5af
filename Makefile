# Builds, tests and installs pg_ocqa for the PostgreSQL of PG_CONFIG. See docs/guide/install.md and docs/contributing.md.

CARGO := scripts/with-tools.sh cargo
SERVER_TESTS := $(CARGO) test -p pg_test --test server --

.NOTPARALLEL:
.PHONY: build setup demo psql install uninstall package test test-server test-clone test-neighbours test-assert \
	test-released test-pg16 test-pg17 test-pg18 test-recipes test-tpc expected fuzz bench bench-tpcds lint clean

build: setup
	scripts/build.sh

setup:
	@scripts/setup.sh

demo: setup
	scripts/server.sh psql -X -q -v ON_ERROR_STOP=1 -f examples/demo.sql

psql: setup
	scripts/server.sh

install: setup
	files=$$(scripts/build.sh) && scripts/with-tools.sh scripts/install.sh "$$files"

uninstall:
	scripts/with-tools.sh scripts/install.sh --uninstall

package: setup
	scripts/package.sh

test: build
	$(CARGO) test --workspace --exclude pg_ocqa --no-fail-fast

# TESTS picks tests by part of their name.
test-server: build
	$(SERVER_TESTS) $(TESTS)

test-clone: build
	$(SERVER_TESTS) --ignored packages::

# Every server loads pgaudit, pg_stat_statements and auto_explain.
test-neighbours: build
	@scripts/setup.sh --lint
	OCQA_NEIGHBOURS=1 $(SERVER_TESTS) $(TESTS)

# The server is built from source, with assertions.
test-assert: setup
	new=$$(scripts/assert-postgres.sh) && export PG_CONFIG="$$new" && scripts/build.sh && $(SERVER_TESTS) $(TESTS)

# Builds each release, makes a database with it, and updates that.
test-released: build
	$(SERVER_TESTS) --ignored objects::released

# Runs the dbt project and the Python of docs/guide/applications.md.
test-recipes: setup
	scripts/server.sh scripts/recipes.sh

# Compares the operators with running each query of TPC-H and TPC-DS on one repair after another.
test-tpc: build
	$(CARGO) run --release -p ocqa_bench_sql -- agreement

# The server of PG_CONFIG becomes the old side of the pg_upgrade test.
test-pg16 test-pg17 test-pg18: test-pg%: setup
	old=$$(scripts/with-tools.sh printenv PG_CONFIG) && new=$$(scripts/other-postgres.sh $*) && \
	export OCQA_OLD_PG_CONFIG="$$old" PG_CONFIG="$$new" && scripts/build.sh && $(SERVER_TESTS) $(TESTS)

expected: build
	OCQA_REWRITE=1 $(SERVER_TESTS) manual:: objects::

fuzz: build
	OCQA_FUZZ_INPUTS=$${OCQA_FUZZ_INPUTS:-200000} $(SERVER_TESTS) --nocapture fuzz

bench: build
	$(CARGO) run --release -p ocqa_bench_hard -- docs/query_length.svg
	$(CARGO) bench -p ocqa_engine --bench exact
	$(CARGO) run --release -p ocqa_bench_sql

bench-tpcds: build
	$(CARGO) run --release -p ocqa_bench_sql -- tpcds

lint:
	@scripts/setup.sh --lint
	scripts/lint.sh

clean:
	rm -rf target dist
