-- What pg_dump --inserts --no-owner wrote of made_with_0_2_0.sql under release 0.2.0, without its comments.
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA ocqa;
COMMENT ON SCHEMA ocqa IS 'Repair frequencies for queries over tables that break their keys.';
CREATE EXTENSION IF NOT EXISTS pg_ocqa WITH SCHEMA ocqa;
COMMENT ON EXTENSION pg_ocqa IS 'repair frequencies for queries over tables that break their keys';
CREATE SCHEMA shop;
CREATE TYPE shop.status AS ENUM (
    'open',
    'closed'
);
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE shop.account (
    id integer,
    email text,
    status shop.status,
    score double precision
);
CREATE VIEW public.accounts AS
 SELECT answer.id,
    answer.frequency,
    answer.low,
    answer.high,
    answer.certain,
    answer.method
   FROM ocqa.view_answers((EXISTS ( SELECT account.id
           FROM shop.account)), ARRAY[(EXISTS ( SELECT
           FROM shop.account))], '{"relations": [{"rules": ["one_open", "weight"]}], "search_path": "pg_catalog, public, pg_temp"}'::jsonb, '0.05'::double precision, '0.05'::double precision, 'weights'::text, 'auto'::text, '0'::bigint, NULL::jsonb, '0'::double precision, ARRAY[]::regclass[]) answer(id integer, frequency double precision, low double precision, high double precision, certain boolean, method text);
CREATE TABLE public.stay (
    room integer,
    during int4range,
    zip integer,
    city text
);
CREATE VIEW public.cities AS
 SELECT answer.city,
    answer.frequency,
    answer.low,
    answer.high,
    answer.certain,
    answer.method
   FROM ocqa.view_answers((EXISTS ( SELECT stay.city
           FROM public.stay)), ARRAY[(EXISTS ( SELECT
           FROM public.stay))], '{"relations": [{"rules": ["booked", "postal"]}], "search_path": "pg_catalog, public, pg_temp"}'::jsonb, '0.05'::double precision, '0.05'::double precision, 'subset_repairs'::text, 'auto'::text, '0'::bigint, NULL::jsonb, '0'::double precision, ARRAY[]::regclass[]) answer(city text, frequency double precision, low double precision, high double precision, certain boolean, method text);
CREATE TABLE public.feed (
    id integer,
    lsn integer,
    amount integer
);
CREATE TABLE public.loose (
    k integer,
    v integer
);
CREATE VIEW public.given AS
 SELECT answer.v,
    answer.frequency,
    answer.low,
    answer.high,
    answer.certain,
    answer.method
   FROM ocqa.view_answers((EXISTS ( SELECT loose.v
           FROM public.loose)), ARRAY[(EXISTS ( SELECT loose.k
           FROM public.loose))], '{"relations": [{"keys": {"rules": ["UNIQUE (k)"]}, "rules": ["rule 1"]}], "search_path": "pg_catalog, public, pg_temp"}'::jsonb, '0.05'::double precision, '0.05'::double precision, 'repairs'::text, 'auto'::text, '0'::bigint, NULL::jsonb, '0'::double precision, ARRAY[]::regclass[]) answer(v integer, frequency double precision, low double precision, high double precision, certain boolean, method text);
CREATE VIEW public.labelled AS
 SELECT answer."?column?",
    answer.frequency,
    answer."?column?_2_expected",
    answer."?column?_2_low",
    answer."?column?_2_median",
    answer."?column?_2_high"
   FROM ocqa.view_summary((EXISTS ( SELECT 'all'::text,
            (sum(feed.amount) + 1)
           FROM public.feed
        UNION ALL
         SELECT 'first'::text AS text,
            sum(feed.amount) AS sum
           FROM public.feed
          WHERE (feed.id = 1))), ARRAY[(EXISTS ( SELECT
           FROM public.feed))], '{"relations": [{"rules": ["key", "priority"]}], "search_path": "pg_catalog, public, pg_temp"}'::jsonb, '0.05'::double precision, '0.05'::double precision, 'subset_repairs'::text, 'auto'::text, '0'::bigint, NULL::jsonb, '0'::double precision, ARRAY[]::regclass[], '0.9'::double precision, ARRAY['?column?'::text]) answer("?column?" text, frequency double precision, "?column?_2_expected" double precision, "?column?_2_low" bigint, "?column?_2_median" bigint, "?column?_2_high" bigint);
CREATE VIEW public.totals AS
 SELECT answer.id,
    answer.frequency,
    answer.total_expected,
    answer.total_low,
    answer.total_median,
    answer.total_high
   FROM ocqa.view_summary((EXISTS ( SELECT feed.id,
            sum(feed.amount) AS total
           FROM public.feed
          GROUP BY feed.id)), ARRAY[(EXISTS ( SELECT
           FROM public.feed))], '{"relations": [{"rules": ["key", "priority"]}], "search_path": "pg_catalog, public, pg_temp"}'::jsonb, '0.05'::double precision, '0.05'::double precision, 'subset_repairs'::text, 'auto'::text, '0'::bigint, NULL::jsonb, '0'::double precision, ARRAY[]::regclass[], '0.9'::double precision, ARRAY['id'::text]) answer(id integer, frequency double precision, total_expected double precision, total_low bigint, total_median bigint, total_high bigint);
CREATE VIEW public.on_top AS
 SELECT sum(totals.total_expected) AS total
   FROM public.totals;
INSERT INTO ocqa._dump VALUES ('public', 'feed', 'key', '{id}', false, '', NULL);
INSERT INTO ocqa._dump VALUES ('public', 'feed', 'priority', '{lsn}', false, '', '{""," DESC NULLS LAST"}');
INSERT INTO ocqa._dump VALUES ('public', 'stay', 'rule', '{room,during}', false, 'booked', '{"EXCLUDE ("," WITH =, "," WITH &&)"}');
INSERT INTO ocqa._dump VALUES ('public', 'stay', 'rule', '{zip,city}', false, 'postal', '{(,") DETERMINES (",)}');
INSERT INTO ocqa._dump VALUES ('shop', 'account', 'rule', '{email,status}', false, 'one_open', '{"UNIQUE (lower(",")) WHERE ("," = ''open''::shop.status)"}');
INSERT INTO ocqa._dump VALUES ('shop', 'account', 'weight', '{score}', false, '', NULL);
INSERT INTO public.feed VALUES (1, 1, 5);
INSERT INTO public.feed VALUES (1, 2, 10);
INSERT INTO public.feed VALUES (1, 2, 20);
INSERT INTO public.feed VALUES (2, 1, 100);
INSERT INTO public.loose VALUES (1, 1);
INSERT INTO public.loose VALUES (1, 2);
INSERT INTO public.stay VALUES (1, '[1,5)', 10, 'Bern');
INSERT INTO public.stay VALUES (1, '[4,9)', 20, 'Oslo');
INSERT INTO public.stay VALUES (2, '[1,5)', 20, 'Olso');
INSERT INTO shop.account VALUES (1, 'Ann@x', 'open', 3);
INSERT INTO shop.account VALUES (2, 'ann@x', 'open', 1);
INSERT INTO shop.account VALUES (3, 'ann@x', 'closed', 1);
