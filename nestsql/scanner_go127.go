//go:build go1.27

package nestsql

import (
	"database/sql"
	"database/sql/driver"
)

type scanContext = driver.ScanContext

var _ driver.RowsColumnScanner = columnScanner(nil)

func convertAssign(ctx scanContext, dest any, value driver.Value) error {
	return sql.ConvertAssign(ctx, dest, value)
}
