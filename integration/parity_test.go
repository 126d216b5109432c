package integration

import (
	"context"
	"database/sql"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/nestpgx"
)

// A transcript is everything that a script could observe.
type transcript []string

func (tr *transcript) note(values ...any) { *tr = append(*tr, fmt.Sprintf("%v", values)) }

func (tr *transcript) result(r sql.Result, err error) {
	if tr.note(err); err == nil {
		tr.note(r.RowsAffected())
		tr.note(r.LastInsertId())
	}
}

func (tr *transcript) rows(rows *sql.Rows, err error) {
	if tr.note(err); err != nil {
		return
	}
	for more := true; more; more = rows.NextResultSet() {
		columns, err := rows.ColumnTypes()
		tr.note(err)
		values := make([]any, len(columns))
		targets := make([]any, len(columns))
		for i, c := range columns {
			targets[i] = &values[i]
			tr.note(c.Name(), c.DatabaseTypeName(), c.ScanType())
			tr.note(c.Length())
			tr.note(c.Nullable())
			tr.note(c.DecimalSize())
		}
		for rows.Next() {
			tr.note(rows.Scan(targets...), fmt.Sprintf("%#v", values))
		}
	}
	tr.note(rows.Err(), rows.Close())
}

var placeholder = regexp.MustCompile(`\$\d`)

func sqlScript(t *testing.T, driver string, db *sql.DB) (tr transcript) {
	ctx, blob, sleep, named := t.Context(), "bytea", "select pg_sleep(5)", "select $1::int"
	q := func(query string) string { return query }
	switch driver {
	case "mysql":
		blob, sleep, named = "blob", "select sleep(5)", "select ?"
		q = func(query string) string { return placeholder.ReplaceAllString(query, "?") }
	case "sqlite":
		blob, named = "blob", "select :n"
		sleep = "with recursive r(n) as (select 1 union all select n+1 from r) select count(*) from r"
	}
	_, err := db.Exec("create table t (id int primary key, name varchar(20), price decimal(8,2), ok boolean, at timestamp null, data " + blob + ")")
	require.NoError(t, err)
	insert := q("insert into t values ($1, $2, $3, $4, $5, $6)")
	tr.result(db.Exec(insert, uint8(1), "téa", 4.5, true, time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC), []byte{0, 255}))
	tr.result(db.Exec(insert, 2, sql.NullString{}, (*float64)(nil), nil, sql.Null[time.Time]{}, nil))
	tr.result(db.Exec(insert, 1, nil, nil, nil, nil, nil))
	tr.result(db.Exec(insert, 3))
	tr.result(db.Exec("not sql"))
	tr.rows(db.Query("select * from t order by id"))
	tr.rows(db.Query(q("select * from t where id = $1"), struct{}{}))
	tr.rows(db.Query("select $1::int[]", []int32{1, 2}))
	tr.rows(db.Query(named, sql.Named("n", 5)))
	tr.rows(db.Query("select 1 as a; select 2 as b, 3 as c"))
	tr.note(db.QueryRow("select id from t where id = 9").Scan(new(int)))

	stmt, err := db.Prepare(q("select name from t where id = $1"))
	require.NoError(t, err)
	tr.rows(stmt.Query(1))
	tr.rows(stmt.Query())
	for _, options := range []sql.TxOptions{{}, {ReadOnly: true}, {Isolation: sql.LevelSerializable}, {Isolation: sql.LevelLinearizable}} {
		tx, err := db.BeginTx(ctx, &options)
		if tr.note(err); err == nil {
			tr.rows(tx.Stmt(stmt).Query(2))
			if strings.HasPrefix(driver, "p") {
				tr.rows(tx.Query("show transaction_isolation"))
			}
			tr.result(tx.Exec("update t set price = price + 1"))
			tr.note(tx.Commit(), tx.Rollback())
		}
	}
	tr.note(stmt.Close())

	short, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	tr.result(db.ExecContext(short, sleep))
	tr.result(db.ExecContext(short, "select 1"))
	tr.rows(db.Query("select price from t order by id"))
	return tr
}

func TestOrdinaryOperationsMatchTheStockPool(t *testing.T) {
	forEachDriver(t, func(t *testing.T, driver string) {
		want := sqlScript(t, driver, newTarget(t, driver).stock(t, 4))
		assert.Equal(t, want, sqlScript(t, driver, newTarget(t, driver).ours(t, nestpool.Options{}).DB))
		assert.Equal(t, want, sqlScript(t, driver, newTarget(t, driver).ours(t, nestpool.Options{ThinkTimeout: time.Hour}).DB),
			"with rows wrapped")
	})
}

func pgxScript(t *testing.T, db pgxPool) (tr transcript) {
	defer db.Close()
	ctx := t.Context()
	query := func(q pgxDBTX, sql string, args ...any) {
		rows, err := q.Query(ctx, sql, args...)
		tr.note(err)
		for rows.Next() {
			tr.note(rows.Values())
			tr.note(rows.FieldDescriptions()[0].DataTypeOID)
		}
		tr.note(rows.Err(), rows.CommandTag())
	}
	tr.note(db.Exec(ctx, "create table t (id int primary key, tags text[], doc jsonb)"))
	tr.note(db.Exec(ctx, "insert into t values (@id, @tags, null)", pgx.NamedArgs{"id": 1, "tags": []string{"a"}}))
	tr.note(db.Exec(ctx, "insert into t values (1)"))
	tr.note(db.CopyFrom(ctx, pgx.Identifier{"t"}, []string{"id", "doc"}, pgx.CopyFromRows([][]any{{2, map[string]int{"n": 1}}})))
	query(db, "select * from t order by id")
	query(db, "select 1 / (2 - id) from t order by id")
	query(db, "not sql")
	tr.note(db.QueryRow(ctx, "select 1 where false").Scan(new(int)), db.QueryRow(ctx, "select 'x'").Scan(new(int)))

	for _, options := range []pgx.TxOptions{{IsoLevel: pgx.Serializable}, {AccessMode: pgx.ReadOnly}} {
		batch := new(pgx.Batch)
		batch.BeginTx(options)
		batch.Queue("select 1")
		results := db.SendBatch(ctx, batch)
		tr.note(results.Close())
		tx := results.Tx()
		query(tx, "show transaction_isolation")
		tr.note(pgx.BeginFunc(ctx, tx, func(sp pgx.Tx) error { _, err := sp.Exec(ctx, "insert into t values (1)"); return err }))
		tr.note(tx.Exec(ctx, "delete from t where id = 2"))
		tr.note(tx.Commit(ctx), tx.Rollback(ctx))
	}

	short, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	tr.note(db.Exec(short, "select pg_sleep(5)"))
	tr.note(db.Exec(short, "select 1"))
	tr.note(db.Exec(ctx, "begin; delete from t"))
	query(db, "select count(*) from t")
	tr.note(db.Exec(ctx, "set application_name = old"))
	db.Reset()
	query(db, "show application_name")
	return tr
}

func TestOrdinaryOperationsMatchPgxpool(t *testing.T) {
	theirs, err := pgxpool.New(t.Context(), newTarget(t, "pgx").dsn)
	require.NoError(t, err)
	ours, err := nestpgx.New(t.Context(), newTarget(t, "pgx").dsn)
	require.NoError(t, err)
	assert.Equal(t, pgxScript(t, theirs), pgxScript(t, ours))
	assert.Zero(t, ours.Snapshot().Stats.Purges, "no ordinary error is fatal")
}
