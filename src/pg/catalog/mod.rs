//! What PostgreSQL's catalogs say about relations, partitions and user mappings.

pub mod mapping;
pub mod partition;
pub mod relation;
