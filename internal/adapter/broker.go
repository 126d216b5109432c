package adapter

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync/atomic"
)

// ErrRecalled says that a broker took a connection back while it was idle.
var ErrRecalled = errors.New("the broker has recalled the session")

// A Wire is a connection that a broker owns, and may take back unless it is claimed.
type Wire interface {
	Claim() error
	Park() bool
}

// A BrokerSession finds the Wire beneath a driver's connection, by way of the dial's context.
// A routed pool has one for each connection. It does nothing if it is nil or has no Wire.
type BrokerSession struct {
	// GiveUp cancels the dial if no request needs it any more, and reports whether it did.
	// It takes the pool's lock.
	GiveUp func() bool

	wire atomic.Pointer[Wire]
}

// SessionKey is a BrokerSession's key in a context.
type SessionKey struct{}

// BrokerSessionIn returns nil if ctx has none.
func BrokerSessionIn(ctx context.Context) *BrokerSession {
	l, _ := ctx.Value(SessionKey{}).(*BrokerSession)
	return l
}

// Offer is for a Wire that is logging in. One that is still in use stays, since a later
// one is then a connect hook's own.
func (l *BrokerSession) Offer(w Wire) {
	if l != nil && (l.wire.Load() == nil || l.Claim() != nil) {
		l.wire.Store(&w)
	}
}

// Claim returns ErrRecalled or nil.
func (l *BrokerSession) Claim() error {
	if l == nil || l.wire.Load() == nil {
		return nil
	}
	return (*l.wire.Load()).Claim()
}

// Park does not block. A Wire that cannot be parked fails its next Claim.
func (l *BrokerSession) Park() {
	if l != nil && l.wire.Load() != nil {
		(*l.wire.Load()).Park()
	}
}

// OpenBrokered is set by broker/pgxsql. It returns nil if dsn has no pool_broker after all.
var OpenBrokered = func(driver.Driver, string) (driver.Connector, error) { return nil, ErrBrokerNeedsPgx }

// ErrBrokerNeedsPgx is for pool_broker with any other driver, or without that package.
var ErrBrokerNeedsPgx = errors.New(`nestsql: pool_broker needs the "pgx" driver, and a blank import of ` +
	`github.com/nestpool/nestpool/broker/pgxsql; for another driver, see package broker`)
