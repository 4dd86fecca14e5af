//! Checks the privileges of a query that is never run as it stands.
//!
//! A call reads its data through statements of its own, which name no view that was expanded, and no relation
//! that turns out not to matter. So the relations of the user's query are checked apart, by a statement that
//! names them all and returns no row.
//!
//! It has to be a statement. Extensions such as pgaudit hook into the executor's check, and take for granted
//! that it belongs to the statement that was started last.

use pgrx::pg_sys::{self, NodeTag, RangeTblEntry};

use super::executor::{self, Switch};
use crate::pg::ast::query::Query;
use crate::pg::ffi::{raw, tree};

/// The relations that some queries name, with the privileges that they need on each.
#[derive(Default)]
pub struct Privileges {
    entries: Vec<*mut RangeTblEntry>,
    #[cfg(not(feature = "pg15"))]
    permissions: Vec<*mut pg_sys::RTEPermissionInfo>,
}

impl Privileges {
    /// Adds the relations in the range table of one level of a query.
    pub fn add(&mut self, query: Query) {
        // SAFETY: a range table is a list of entries.
        for entry in unsafe { tree::items::<RangeTblEntry>(query.clauses().rtable) } {
            // SAFETY: the entry lives as long as its query.
            let entry = unsafe { *entry };
            #[cfg(feature = "pg15")]
            if entry.rtekind == pg_sys::RTEKind::RTE_RELATION && entry.requiredPerms != 0 {
                self.entries.push(tree::allocate(entry));
            }
            #[cfg(not(feature = "pg15"))]
            if let Some(place) = (entry.perminfoindex as usize).checked_sub(1) {
                // SAFETY: an entry's index counts from 1 in this list of its query.
                self.permissions.push(unsafe { tree::item(query.clauses().rteperminfos, place) });
                let perminfoindex = self.permissions.len() as u32;
                self.entries.push(tree::allocate(RangeTblEntry { perminfoindex, ..entry }));
            }
        }
    }

    /// Raises the error that running the queries would, for want of a privilege. Other extensions see a
    /// statement that reads the relations, and may log or forbid it.
    pub fn check(&self) {
        if self.entries.is_empty() {
            return;
        }
        let never = crate::pg::ast::expr::Expr::boolean(false);
        let nothing = tree::allocate(pg_sys::Result {
            plan: pg_sys::Plan { type_: NodeTag::T_Result, ..Default::default() },
            resconstantqual: tree::list([never.0]).cast(),
        });
        let planned = tree::allocate(pg_sys::PlannedStmt {
            type_: NodeTag::T_PlannedStmt,
            commandType: pg_sys::CmdType::CMD_SELECT,
            canSetTag: true,
            planTree: nothing.cast(),
            rtable: tree::list(self.entries.iter().copied()),
            #[cfg(not(feature = "pg15"))]
            permInfos: tree::list(self.permissions.iter().copied()),
            stmt_location: -1,
            ..Default::default()
        });
        // SAFETY: the plan is complete and reads no store, and this receiver is a static of the server's.
        unsafe {
            let nowhere = pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone);
            executor::execute(planned, nowhere, std::ptr::null_mut(), || true);
        }
    }

    /// As [`Privileges::check`], for the planner, which runs no statement. Other extensions are not told.
    pub fn check_quietly(&self) {
        // SAFETY: the hook is a global of the server's.
        let _no_hook = unsafe { Switch::set(&raw mut pg_sys::ExecutorCheckPerms_hook, None) };
        let entries = tree::list(self.entries.iter().copied());
        // SAFETY: the lists hold entries, and the permissions that those refer to by place.
        unsafe {
            #[cfg(feature = "pg15")]
            raw::ExecCheckRTPerms(entries, true);
            #[cfg(not(feature = "pg15"))]
            raw::ExecCheckPermissions(entries, tree::list(self.permissions.iter().copied()), true);
        }
    }
}
