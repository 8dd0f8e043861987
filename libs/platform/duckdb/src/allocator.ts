// On Linux DuckDB allocates with jemalloc, which reads this variable when the library is loaded. A query moves among Node's
// threads, and by default each keeps what it has freed for itself. A process would then hold up to 150 MB more than it uses.
process.env.DUCKDB_JE_MALLOC_CONF ??= 'narenas:1';
