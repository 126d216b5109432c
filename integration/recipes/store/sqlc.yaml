# Run "sqlc generate" here after changing the schema or the queries.
version: "2"
sql:
  - engine: postgresql
    schema: schema.sql
    queries: queries.sql
    gen:
      go:
        package: store
        out: .
        sql_package: pgx/v5
