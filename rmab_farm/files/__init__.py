"""Farm files, policy files, tables, traces and SPECpower results."""
