select id, case country when 'US' then 'America' else 'Europe' end as region from {{ ref('customer') }}
