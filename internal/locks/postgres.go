package locks

import (
	"context"
	"fmt"
	"strings"
)

// Postgres is a PostgreSQL server. It needs no privilege, since all of a pool's sessions have one login.
type Postgres struct {
	Query   Query
	Session int64 // the process id that the connection was given at its login
}

// asLogin is its argument, once a SET ROLE has been set aside for the rest of the statement.
// Another role may neither see nor cancel the login's sessions.
const asLogin = "case when pg_catalog.set_config('role', 'none', true) is not null then %s::int end"

// A session that cannot write waits for its client, as an idle one does.
var postgresSessions = `select pid::text, pg_catalog.pg_backend_pid()::text,
	(state like 'idle%' or wait_event in ('ClientRead', 'ClientWrite'))::text,
	case when pid in (select pid from pg_catalog.pg_locks where not granted)
		then pg_catalog.array_to_string(pg_catalog.pg_blocking_pids(pid), ' ') end
from pg_catalog.pg_stat_get_activity(` + fmt.Sprintf(asLogin, "null") + `) /* nestpool looks for lock cycles */`

// Sessions implements Server.
func (p Postgres) Sessions(ctx context.Context) (map[int64]Session, error) {
	rows, err := p.Query(ctx, postgresSessions)
	if err != nil {
		return nil, err
	}
	sessions := map[int64]Session{}
	for _, row := range rows {
		id, asker, isIdle, blockers := number(row[0]), number(row[1]), row[2] == "true", strings.Fields(row[3])
		if asker != p.Session {
			return nil, ErrProxied
		}
		sessions[id] = Session{IsIdle: isIdle && len(blockers) == 0}
		for _, blocker := range blockers {
			block(sessions, id, number(blocker)) // a prepared transaction is 0
		}
	}
	return sessions, nil
}

// Cancel implements Server.
func (p Postgres) Cancel(ctx context.Context, session int64) error {
	_, err := p.Query(ctx, "select pg_catalog.pg_cancel_backend("+fmt.Sprintf(asLogin, fmt.Sprint(session))+")::text")
	return err
}
