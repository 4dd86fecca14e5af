{# Text as a string constant, whatever quotes and backslashes it has. #}
{% macro quoted(text) -%}
    E'{{ text | string | replace("\\", "\\\\") | replace("'", "''") }}'
{%- endmacro %}

{# A post-hook: declares the rules that a model lists, by name, in its meta.rules. #}
{% macro declare_rules() %}
    {% for name, rule in model.config.meta.get('rules', {}).items() %}
        select ocqa.declare_rule({{ quoted(this) }}, {{ quoted(rule) }}, {{ quoted(name) }});
    {% endfor %}
{% endmacro %}

{# Makes a model a view of its SELECT's answers, with their frequencies. #}
{% materialization frequencies, adapter='postgres' %}
    {{ run_hooks(pre_hooks, inside_transaction=false) }}
    {{ run_hooks(pre_hooks) }}
    {% call statement('main') %}
        select ocqa.replace_view({{ quoted(this.include(database=false)) }}, {{ quoted(sql) }},
                                 semantics => {{ quoted(model.config.meta.get('semantics', 'repairs')) }})
    {% endcall %}
    {% set view = this.incorporate(type='view') %}
    {% do apply_grants(view, config.get('grants'), should_revoke=true) %}
    {{ run_hooks(post_hooks) }}
    {{ adapter.commit() }}
    {{ run_hooks(post_hooks, inside_transaction=false) }}
    {{ return({'relations': [view]}) }}
{% endmaterialization %}

{# A test with a row for each conflict. A model that has no rule is an error, not a pass. #}
{% test conflicts(model) %}
    select *
    from ocqa.conflicts(case set_config('ocqa.require_keys', 'on', true) when 'on' then {{ quoted(model) }}::regclass end)
{% endtest %}
