// Package nestsql puts a nestpool behind database/sql, for any driver, so that
// code which holds one connection and asks for another does not deadlock.
//
// Change the constructor and nothing else:
//
//	db, err := nestsql.Open("pgx", dsn, nestpool.Options{Primary: 8})
//
// By default holds count against the calling goroutine ([nestpool.ByGoroutine]),
// so a nested call is recognised whatever context it is given. Package nestpool
// states the guarantee and its limits.
package nestsql
