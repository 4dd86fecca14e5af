select id, name, country from {{ ref('exported_customer') }}
