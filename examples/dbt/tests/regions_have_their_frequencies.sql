select *
from {{ ref('customer_region') }} found
full join (values (1, 'Europe', 1), (2, 'Europe', 1), (3, 'Europe', 0.5), (3, 'America', 0.5)) expected (id, region, share)
    using (id, region)
where frequency is distinct from share
