// Package nestpool is a connection pool that cannot deadlock when code that
// holds one connection asks for another.
//
// A [Pool] has a primary partition of permits and N reserved ones. First
// requests use only the primary; a request whose owner already holds k
// connections may also use the first k reserved partitions. Callers that hold
// at most N+1 connections at once then never deadlock on the pool, however many
// they are and in whatever order they release.
//
// The pool must know who is asking. [Pool.Do] and [WithOwner] put an owner in
// the context, and [ByGoroutine] tracking needs no context at all. For a child
// owner, the most that each ancestor holds counts toward the N+1.
//
// The guarantee assumes that holders finish and that the server lets the pool
// reach its cap. It does not cover nesting that the pool cannot see, nor cycles
// through a mutex or a second pool. Options.Spare finishes many of those, and
// the rest end in [ErrTimeout]. A cycle through a database lock hangs in the
// server; see Options.LockCycleTimeout.
//
// Requests can also share a connection inside a [Unit], keep to a tenant's
// connections with [WithClass], and ask for a session state with [WithTag].
//
// Packages nestsql and nestpgx put the pool behind the APIs of database/sql and
// pgxpool.
package nestpool
