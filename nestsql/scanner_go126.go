//go:build !go1.27

package nestsql

import (
	"database/sql/driver"
	"errors"
)

// No driver can name this type, so before Go 1.27 no rows are a columnScanner.
type scanContext struct{}

func convertAssign(scanContext, any, driver.Value) error { return errors.ErrUnsupported }
