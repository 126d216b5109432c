package nestsql

import (
	"database/sql/driver"
	"errors"
	"regexp"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/adapter"
	"github.com/nestpool/nestpool/internal/broker/brokered"
)

var brokerParameter = regexp.MustCompile(`(^|[?&\s])pool_broker(_level)?\s*=`)

// connectorFor changes o if dsn names a broker.
func connectorFor(d driver.Driver, dsn string, o *nestpool.Options) (driver.Connector, error) {
	if brokerParameter.MatchString(dsn) {
		c, err := adapter.OpenBrokered(d, dsn)
		if err != nil {
			return nil, err
		}
		if c != nil {
			if *o, err = brokered.Options(*o); err != nil {
				return nil, errors.Join(err, closeConnector(c))
			}
			return c, nil
		}
	}
	if opener, ok := d.(driver.DriverContext); ok {
		return opener.OpenConnector(dsn)
	}
	return dsnConnector{d, dsn}, nil
}
