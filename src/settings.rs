//! The `ocqa.*` settings.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};

/// In kilobytes.
pub static MEMORY_LIMIT: GucSetting<i32> = GucSetting::<i32>::new(1024 * 1024);
pub static EXACT_BUDGET: GucSetting<i32> = GucSetting::<i32>::new(200_000_000);
pub static THREADS: GucSetting<i32> = GucSetting::<i32>::new(1);
/// In milliseconds.
pub static PROGRESS_INTERVAL: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static WHOLE_JOIN_MIN_ROWS: GucSetting<i32> = GucSetting::<i32>::new(20_000);
pub static REQUIRE_KEYS: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static ROUTE: GucSetting<FirstRoute> = GucSetting::<FirstRoute>::new(FirstRoute::Circuit);

/// The first route that a query tries.
#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum FirstRoute {
    #[name = c"circuit"]
    Circuit,
    #[name = c"operators"]
    Operators,
    #[name = c"each_repair"]
    EachRepair,
}

pub fn define() {
    let none = GucFlags::default();
    let settings = [
        (
            c"ocqa.memory_limit",
            c"Most memory that one call may hold.",
            &MEMORY_LIMIT,
            1024,
            GucFlags::UNIT_KB,
        ),
        (c"ocqa.exact_budget", c"Most steps of exact search for one answer.", &EXACT_BUDGET, 0, none),
        (c"ocqa.threads", c"Most threads that one call may sample with.", &THREADS, 1, none),
        (
            c"ocqa.progress_interval",
            c"Time between notices of a call's progress; 0 turns them off.",
            &PROGRESS_INTERVAL,
            0,
            GucFlags::UNIT_MS,
        ),
        (
            c"ocqa.whole_join_min_rows",
            c"Rows that a query's tables need before PostgreSQL may run its join whole; -1 means never.",
            &WHOLE_JOIN_MIN_ROWS,
            -1,
            none,
        ),
    ];
    for (name, purpose, setting, least, flags) in settings {
        let most = if std::ptr::eq(setting, &THREADS) { 64 } else { i32::MAX };
        GucRegistry::define_int_guc(name, purpose, c"", setting, least, most, GucContext::Userset, flags);
    }
    let purpose = c"Makes it an error to read a table that has neither a rule nor a PRIMARY KEY.";
    GucRegistry::define_bool_guc(
        c"ocqa.require_keys",
        purpose,
        c"",
        &REQUIRE_KEYS,
        GucContext::Userset,
        none,
    );
    let purpose = c"The first route that a query tries; the later ones are slower.";
    GucRegistry::define_enum_guc(c"ocqa.route", purpose, c"", &ROUTE, GucContext::Userset, none);
    crate::pg::ffi::session::reserve_settings(c"ocqa");
}
