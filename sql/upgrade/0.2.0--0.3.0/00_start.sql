-- The upgrade script is the files of this directory, joined in name order.
-- Users' views and functions depend on the released functions, so none is ever dropped.

\echo Use "ALTER EXTENSION pg_ocqa UPDATE" to load this file. \quit
