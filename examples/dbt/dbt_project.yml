name: ocqa_example
version: "1.0"
profile: ocqa_example

flags:
  send_anonymous_usage_stats: false

models:
  ocqa_example:
    # dbt replaces a table on each run, and the new one has no rules until this declares them.
    +post-hook: "{{ declare_rules() }}"
