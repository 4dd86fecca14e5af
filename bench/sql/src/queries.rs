//! The select-project-join cores of TPC-H queries.
//!
//! A core keeps the query's joins and filters, with its validation constants. It returns the grouping
//! columns, or where there are none, the columns that are aggregated.

pub const CORES: [(&str, &str); 15] = [
    ("Q1", "SELECT l_returnflag, l_linestatus FROM lineitem WHERE l_shipdate <= '1998-09-02'"),
    (
        "Q2",
        "SELECT s_acctbal, s_name, n_name, p_partkey, p_mfgr, s_address, s_phone, s_comment
         FROM part, supplier, partsupp, nation, region
         WHERE p_partkey = ps_partkey AND s_suppkey = ps_suppkey AND p_size = 15 AND p_type LIKE '%BRASS'
           AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey AND r_name = 'EUROPE'",
    ),
    (
        "Q3",
        "SELECT l_orderkey, o_orderdate, o_shippriority FROM customer, orders, lineitem
         WHERE c_mktsegment = 'BUILDING' AND c_custkey = o_custkey AND l_orderkey = o_orderkey
           AND o_orderdate < '1995-03-15' AND l_shipdate > '1995-03-15'",
    ),
    (
        "Q4",
        "SELECT o_orderpriority FROM orders WHERE o_orderdate >= '1993-07-01' AND o_orderdate < '1993-10-01'
           AND EXISTS (SELECT FROM lineitem WHERE l_orderkey = o_orderkey AND l_commitdate < l_receiptdate)",
    ),
    (
        "Q5",
        "SELECT n_name FROM customer, orders, lineitem, supplier, nation, region
         WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey
           AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey
           AND r_name = 'ASIA' AND o_orderdate >= '1994-01-01' AND o_orderdate < '1995-01-01'",
    ),
    (
        "Q6",
        "SELECT l_extendedprice, l_discount FROM lineitem WHERE l_shipdate >= '1994-01-01'
           AND l_shipdate < '1995-01-01' AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24",
    ),
    (
        "Q7",
        "SELECT n1.n_name AS supp_nation, n2.n_name AS cust_nation, extract(year FROM l_shipdate) AS l_year
         FROM supplier, lineitem, orders, customer, nation n1, nation n2
         WHERE s_suppkey = l_suppkey AND o_orderkey = l_orderkey AND c_custkey = o_custkey
           AND s_nationkey = n1.n_nationkey AND c_nationkey = n2.n_nationkey
           AND ((n1.n_name = 'FRANCE' AND n2.n_name = 'GERMANY') OR (n1.n_name = 'GERMANY' AND n2.n_name = 'FRANCE'))
           AND l_shipdate BETWEEN '1995-01-01' AND '1996-12-31'",
    ),
    (
        "Q8",
        "SELECT extract(year FROM o_orderdate) AS o_year, n2.n_name
         FROM part, supplier, lineitem, orders, customer, nation n1, nation n2, region
         WHERE p_partkey = l_partkey AND s_suppkey = l_suppkey AND l_orderkey = o_orderkey AND o_custkey = c_custkey
           AND c_nationkey = n1.n_nationkey AND n1.n_regionkey = r_regionkey AND r_name = 'AMERICA'
           AND s_nationkey = n2.n_nationkey AND o_orderdate BETWEEN '1995-01-01' AND '1996-12-31'
           AND p_type = 'ECONOMY ANODIZED STEEL'",
    ),
    (
        "Q9",
        "SELECT n_name, extract(year FROM o_orderdate) AS o_year FROM part, supplier, lineitem, partsupp, orders, nation
         WHERE s_suppkey = l_suppkey AND ps_suppkey = l_suppkey AND ps_partkey = l_partkey AND p_partkey = l_partkey
           AND o_orderkey = l_orderkey AND s_nationkey = n_nationkey AND p_name LIKE '%green%'",
    ),
    (
        "Q10",
        "SELECT c_custkey, c_name, c_acctbal, n_name, c_address, c_phone, c_comment FROM customer, orders, lineitem, nation
         WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND o_orderdate >= '1993-10-01'
           AND o_orderdate < '1994-01-01' AND l_returnflag = 'R' AND c_nationkey = n_nationkey",
    ),
    (
        "Q11",
        "SELECT ps_partkey FROM partsupp, supplier, nation
         WHERE ps_suppkey = s_suppkey AND s_nationkey = n_nationkey AND n_name = 'GERMANY'",
    ),
    (
        "Q12",
        "SELECT l_shipmode, o_orderpriority FROM orders, lineitem
         WHERE o_orderkey = l_orderkey AND l_shipmode IN ('MAIL', 'SHIP') AND l_commitdate < l_receiptdate
           AND l_shipdate < l_commitdate AND l_receiptdate >= '1994-01-01' AND l_receiptdate < '1995-01-01'",
    ),
    (
        "Q14",
        "SELECT p_type, l_extendedprice, l_discount FROM lineitem, part
         WHERE l_partkey = p_partkey AND l_shipdate >= '1995-09-01' AND l_shipdate < '1995-10-01'",
    ),
    (
        "Q16",
        "SELECT p_brand, p_type, p_size FROM partsupp, part WHERE p_partkey = ps_partkey AND p_brand <> 'Brand#45'
           AND p_type NOT LIKE 'MEDIUM POLISHED%' AND p_size IN (49, 14, 23, 45, 19, 3, 36, 9)",
    ),
    (
        "Q19",
        "SELECT l_extendedprice, l_discount FROM lineitem, part
         WHERE p_partkey = l_partkey AND l_shipmode IN ('AIR', 'AIR REG') AND l_shipinstruct = 'DELIVER IN PERSON'
           AND ((p_brand = 'Brand#12' AND p_container IN ('SM CASE', 'SM BOX', 'SM PACK', 'SM PKG')
                 AND l_quantity BETWEEN 1 AND 11 AND p_size BETWEEN 1 AND 5)
             OR (p_brand = 'Brand#23' AND p_container IN ('MED BAG', 'MED BOX', 'MED PKG', 'MED PACK')
                 AND l_quantity BETWEEN 10 AND 20 AND p_size BETWEEN 1 AND 10)
             OR (p_brand = 'Brand#34' AND p_container IN ('LG CASE', 'LG BOX', 'LG PACK', 'LG PKG')
                 AND l_quantity BETWEEN 20 AND 30 AND p_size BETWEEN 1 AND 15))",
    ),
];
