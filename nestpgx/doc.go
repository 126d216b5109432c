// Package nestpgx is a pool of pgx connections with the names and signatures
// of pgxpool, on which code that holds one connection and asks for another
// does not deadlock.
//
// By default holds count against the calling goroutine
// ([nestpool.ByGoroutine]), so a nested call is recognised whatever context it
// is given. Package nestpool states the guarantee and its limits.
//
// For libraries that take a *pgxpool.Pool, [Guard] gives a real one the guarantee.
//
// # Size
//
// When pool_max_conns or [Config.MaxConns] is set it is the hard total, and
// the reserve comes out of it:
//
//	total    reserve   connections that a caller may safely hold at once
//	1        none      1
//	2 to 7   {1}       2
//	8 up     {1, 1}    3
//
// When it is unset, max(4, runtime.NumCPU()) connections form the primary
// partition and a reserve of {1, 1} goes on top. ParseConfig puts that total in
// MaxConns, and the reserve stays {1, 1} until that is changed. Either way pool_reserved, or
// Reserved in [Config.Options], chooses another reserve. Callers that do not
// nest use only the primary partition.
//
// Spares (pool_spare, or Spare in [Config.Options]) come out of MaxConns too, as far
// as that leaves a primary connection. The default total includes pool_spare.
//
// # When a connection goes back
//
// Exec, CopyFrom, Ping and AcquireFunc release on return. Query releases when
// its rows are closed, run out or fail; QueryRow in Scan; SendBatch when its
// results are closed; a transaction at Commit or Rollback. Cancelling a
// context releases nothing. A connection that comes back closed, busy or
// inside a transaction is discarded.
package nestpgx
