-- Two sources were merged, and they disagree on Tom's department and on where Sales is.
CREATE TABLE employee (id int, name text, dept text);
CREATE TABLE department (id text, city text);
INSERT INTO employee VALUES (1, 'Bob', 'lab'), (2, 'Tom', 'lab'), (2, 'Tom', 'sales'), (3, 'Eve', 'sales');
INSERT INTO department VALUES ('lab', 'Milan'), ('sales', 'Leeds'), ('sales', 'Milan');

DO $$ BEGIN
    PERFORM ocqa.declare_key('employee', 'id');
    PERFORM ocqa.declare_key('department', 'id');
END $$;

\echo Who works in which city, and in what share of the repairs?
SELECT answer, round(frequency::numeric, 4) AS frequency, certain, method
FROM ocqa.repair_frequency($$
    SELECT e.name, d.city FROM employee e JOIN department d ON d.id = e.dept
$$);

\echo How many work in each city?
\echo In some repairs nobody works in Leeds. They count as 0 in "expected", and not in "mean", "minimum" or "maximum".
SELECT answer, round(frequency::numeric, 2) AS frequency, round(expected::numeric, 2) AS expected,
       round(mean::numeric, 2) AS mean, minimum, maximum, method
FROM ocqa.summarize($$
    SELECT d.city, count(*) FROM employee e JOIN department d ON d.id = e.dept GROUP BY d.city
$$);

\echo What does the answer (Tom, Milan) hang on?
SELECT relation, fact, round(frequency_if_kept::numeric, 4) AS frequency_if_kept
FROM ocqa.why($$
    SELECT e.name, d.city FROM employee e JOIN department d ON d.id = e.dept
$$, '{"name": "Tom", "city": "Milan"}');
