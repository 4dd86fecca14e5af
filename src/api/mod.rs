//! The SQL functions, which `sql/install/50_functions.sql` declares.

mod bind;
mod certain;
mod conflicts;
mod counting;
mod declare;
mod decompose;
mod evaluate;
mod evaluation;
mod explain;
mod frequency;
mod if_kept;
mod one_answer;
mod options;
mod order;
mod presences;
mod sample;
mod summary;
mod trees;
mod view;
mod why;

crate::pg::function::call::sql_functions! {
    "ocqa_repair_frequency" => frequency::repair_frequency,
    "ocqa_repair_frequency_log10" => frequency::repair_frequency_log10,
    "ocqa_repair_rows" => view::repair_rows,
    "ocqa_create_view" => view::create_view,
    "ocqa_view_rows" => view::view_rows,
    "ocqa_view_answers" => view::view_answers,
    "ocqa_replace_view" => view::replace_view,
    "ocqa_create_summary_view" => view::create_summary_view,
    "ocqa_replace_summary_view" => view::replace_summary_view,
    "ocqa_view_summary" => view::view_summary,
    "ocqa_bind" => bind::bind,
    "ocqa_summarize" => summary::summarize,
    "ocqa_count_repairs" => counting::count_repairs,
    "ocqa_count_repairs_log10" => counting::count_repairs_log10,
    "ocqa_repair_count" => counting::repair_count,
    "ocqa_repair_count_log10" => counting::repair_count_log10,
    "ocqa_count_answers" => counting::count_answers,
    "ocqa_count_trees" => trees::count_trees,
    "ocqa_count_outputs" => trees::count_outputs,
    "ocqa_sample_repair" => sample::sample_repair,
    "ocqa_decompose" => decompose::decompose,
    "ocqa_explain" => explain::explain,
    "ocqa_conflicts" => conflicts::conflicts,
    "ocqa_best_repair" => sample::best_repair,
    "ocqa_profile" => conflicts::profile,
    "ocqa_declare_rule" => declare::declare_rule,
    "ocqa_declare_priority" => declare::declare_priority,
    "ocqa_why" => why::why,
}

crate::pg::function::support::support_function!("ocqa_plan_call" => view::plan_call);
