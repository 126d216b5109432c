package locks

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// MySQL is a MariaDB server, which needs the PROCESS privilege, or a MySQL 8 server, which needs
// leave to read performance_schema.
type MySQL struct {
	Query   Query
	Session int64 // what MySQLSession returned when the connection was new
}

// MySQLSession returns a connection's session id, or 0 if the server or a proxy does not tell it.
func MySQLSession(ctx context.Context, query Query) int64 {
	rows, err := query(ctx, "select connection_id()")
	if err != nil || len(rows) != 1 {
		return 0
	}
	return number(rows[0][0])
}

// Sessions implements Server.
func (m MySQL) Sessions(ctx context.Context) (map[int64]Session, error) {
	rows, err := m.Query(ctx, "select id, command, state, connection_id(), version() from information_schema.processlist")
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 || number(rows[0][3]) != m.Session {
		return nil, ErrProxied
	}
	sessions := map[int64]Session{}
	for _, row := range rows {
		id, command, state := number(row[0]), row[1], row[2]
		// The server does not say who holds a metadata lock or a named lock.
		sessions[id] = Session{IsIdle: command == "Sleep", IsBlocked: strings.HasSuffix(state, " lock")}
	}
	if strings.Contains(rows[0][4], "MariaDB") {
		return sessions, m.addMariaDBWaits(ctx, sessions)
	}
	return sessions, m.addMySQLWaits(ctx, sessions)
}

func (m MySQL) addMySQLWaits(ctx context.Context, sessions map[int64]Session) error {
	rows, err := m.Query(ctx, `select waiter.processlist_id, blocker.processlist_id from performance_schema.data_lock_waits w
		join performance_schema.threads waiter on waiter.thread_id = w.requesting_thread_id
		left join performance_schema.threads blocker on blocker.thread_id = w.blocking_thread_id`)
	for _, row := range rows {
		block(sessions, number(row[0]), number(row[1]))
	}
	return err
}

var errStale = errors.New("the server's lock tables are stale")

// addMariaDBWaits reads tables that stay stale while anyone reads them more often than every
// 100 ms. So it asks inside a transaction, and must find its own statement in them.
func (m MySQL) addMariaDBWaits(ctx context.Context, sessions map[int64]Session) error {
	if _, err := m.Query(ctx, "start transaction with consistent snapshot"); err != nil {
		return err
	}
	rows, err := m.Query(ctx, fmt.Sprintf(`select locate('%d', t.trx_query) > 0, t.trx_mysql_thread_id, t.trx_id,
			t.trx_lock_structs > 0, w.blocking_trx_id
		from information_schema.innodb_trx t left join information_schema.innodb_lock_waits w
		on w.requesting_trx_id = t.trx_id and w.requested_lock_id = t.trx_requested_lock_id`, rand.Uint64()))
	_, endErr := m.Query(ctx, "rollback")
	if err = cmp.Or(err, endErr); err != nil {
		return err
	}
	if !slices.ContainsFunc(rows, func(row []string) bool { return row[0] == "1" }) {
		return errStale
	}
	addWaits(sessions, rows)
	return nil
}

// addWaits names no blocker where several could be meant: all transactions that have only read have the id 0.
func addWaits(sessions map[int64]Session, rows [][]string) {
	lockHolders := map[string][]int64{} // by transaction
	for _, row := range rows {
		session, transaction, hasLocks := number(row[1]), row[2], row[3] == "1"
		if hasLocks && !slices.Contains(lockHolders[transaction], session) {
			lockHolders[transaction] = append(lockHolders[transaction], session)
		}
	}
	for _, row := range rows {
		waiter, blocking := number(row[1]), row[4]
		others := slices.DeleteFunc(slices.Clone(lockHolders[blocking]), func(s int64) bool { return s == waiter })
		switch {
		case blocking == "":
		case len(others) == 1:
			block(sessions, waiter, others[0])
		default:
			block(sessions, waiter, 0)
		}
	}
}

// Cancel implements Server.
func (m MySQL) Cancel(ctx context.Context, session int64) error {
	_, err := m.Query(ctx, fmt.Sprint("kill query ", session))
	return err
}
