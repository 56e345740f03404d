"""Table 53's selection as SQL: properties, CQL2, spatial relations, paging and relations."""
