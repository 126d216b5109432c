package nestpgx

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/nestpool/nestpool/internal/goroutine"
)

func (op operation) copyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	s := &nestedSource{CopyFromSource: source, caller: goroutine.Current()}
	defer s.standIn.End()
	return run(op, func() (int64, error) { return op.target.CopyFrom(ctx, table, columns, s) })
}

// A nestedSource has the goroutine on which pgx calls a source, and its values' encoders,
// stand in for the caller of CopyFrom. What they ask of a pool is then known to be nested.
type nestedSource struct {
	pgx.CopyFromSource
	caller  goroutine.Thread
	standIn goroutine.StandIn
}

func (s *nestedSource) Next() bool {
	s.standIn.Begin(s.caller)
	return s.CopyFromSource.Next()
}
