-- What a user may have stored with release 0.2.0. dump_of_0_2_0.sql is what pg_dump wrote of it.
CREATE SCHEMA shop;
CREATE TYPE shop.status AS ENUM ('open', 'closed');
CREATE TABLE shop.account (gone int, id int, email text, status shop.status, score float8);
INSERT INTO shop.account VALUES (0, 1, 'Ann@x', 'open', 3), (0, 2, 'ann@x', 'open', 1), (0, 3, 'ann@x', 'closed', 1);
SELECT ocqa.declare_rule('shop.account', $$UNIQUE (lower(email)) WHERE status = 'open'$$, 'one_open');
SELECT ocqa.declare_weight('shop.account', 'score');
ALTER TABLE shop.account DROP gone;

CREATE TABLE feed (id int, lsn int, amount int);
INSERT INTO feed VALUES (1, 1, 5), (1, 2, 10), (1, 2, 20), (2, 1, 100);
SELECT ocqa.declare_key('feed', 'id');
SELECT ocqa.declare_priority('feed', 'lsn DESC NULLS LAST');

CREATE TABLE stay (room int, during int4range, zip int, city text);
INSERT INTO stay VALUES (1, '[1,5)', 10, 'Bern'), (1, '[4,9)', 20, 'Oslo'), (2, '[1,5)', 20, 'Olso');
SELECT ocqa.declare_rule('stay', 'EXCLUDE (room WITH =, during WITH &&)', 'booked');
SELECT ocqa.declare_rule('stay', '(zip) DETERMINES (city)', 'postal');

CREATE TABLE loose (k int, v int);
INSERT INTO loose VALUES (1, 1), (1, 2);

SELECT ocqa.create_view('accounts', 'SELECT id FROM shop.account', semantics => 'weights');
SELECT ocqa.create_view('cities', 'SELECT city FROM stay', semantics => 'subset_repairs');
SELECT ocqa.create_view('given', 'SELECT v FROM loose', keys => '{"loose": {"rules": ["UNIQUE (k)"]}}');
SELECT ocqa.create_summary_view('totals', 'SELECT id, sum(amount) AS total FROM feed GROUP BY id', semantics => 'subset_repairs');
SELECT ocqa.create_summary_view('labelled',
    $$SELECT 'all', sum(amount) + 1 FROM feed UNION ALL SELECT 'first', sum(amount) FROM feed WHERE id = 1$$,
    semantics => 'subset_repairs');
CREATE VIEW on_top AS SELECT sum(total_expected) AS total FROM totals;
