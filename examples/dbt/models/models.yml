version: 2

models:
  - name: customer
    config:
      materialized: table
      meta:
        rules:
          one_row_for_an_id: UNIQUE (id)
    data_tests:
      # Two conflicts are known. More than that stops the build.
      - conflicts:
          config:
            warn_if: ">2"
            error_if: ">2"

  - name: customer_region
    config:
      materialized: frequencies
      meta:
        semantics: subset_repairs
