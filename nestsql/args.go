package nestsql

import (
	"database/sql/driver"
	"errors"
	"fmt"
)

// convertArgs does in place what database/sql would have done, had it seen the
// driver's own connection and statement. stmt is nil for an unprepared query.
// The errors read the same, as programs and their tests may rely on that.
func convertArgs(conn driver.Conn, stmt driver.Stmt, args []driver.NamedValue) ([]driver.NamedValue, error) {
	checker, ok := stmt.(driver.NamedValueChecker)
	if !ok {
		checker, _ = conn.(driver.NamedValueChecker)
	}
	inputs := -1
	if stmt != nil {
		inputs = stmt.NumInput()
	}
	kept := 0
	for _, original := range args {
		arg := &args[kept]
		*arg = driver.NamedValue{Name: original.Name, Ordinal: kept + 1, Value: original.Value}
		switch err := convertArg(checker, stmt, inputs, arg); {
		case err == nil:
			kept++
		case err == driver.ErrRemoveArgument: //nolint:errorlint // the contract is ==
		case arg.Name != "":
			return nil, fmt.Errorf("sql: converting argument with name %q type: %w", arg.Name, err)
		default:
			return nil, fmt.Errorf("sql: converting argument $%d type: %w", arg.Ordinal, err)
		}
	}
	if inputs != -1 && kept != inputs {
		return nil, fmt.Errorf("sql: expected %d arguments, got %d", inputs, kept)
	}
	return args[:kept], nil
}

// convertArg asks the checker, then the statement's columns, then the default
// converter, until one does not say driver.ErrSkip.
func convertArg(checker driver.NamedValueChecker, stmt driver.Stmt, inputs int, arg *driver.NamedValue) error {
	err := driver.ErrSkip
	if checker != nil {
		err = checker.CheckNamedValue(arg)
	}
	if columns, ok := stmt.(columnConverter); ok && isSkip(err) {
		if inputs >= 0 && arg.Ordinal > inputs {
			return nil // the count is what is wrong
		}
		err = convertForColumn(columns.ColumnConverter(arg.Ordinal-1), arg)
	}
	if isSkip(err) {
		arg.Value, err = driver.DefaultParameterConverter.ConvertValue(arg.Value)
	}
	return err
}

func isSkip(err error) bool { return err == driver.ErrSkip } //nolint:errorlint // the contract is ==

type columnConverter interface {
	ColumnConverter(index int) driver.ValueConverter
}

func convertForColumn(column driver.ValueConverter, arg *driver.NamedValue) (err error) {
	value := arg.Value
	if _, ok := value.(driver.Valuer); ok {
		if value, err = driver.DefaultParameterConverter.ConvertValue(value); err != nil {
			return err
		}
	}
	if arg.Value, err = column.ConvertValue(value); err == nil && !driver.IsValue(arg.Value) {
		err = fmt.Errorf("driver ColumnConverter error converted %T to unsupported type %T", value, arg.Value)
	}
	return err
}

// positional is for drivers from before named arguments.
func positional(args []driver.NamedValue) ([]driver.Value, error) {
	values := make([]driver.Value, 0, len(args))
	for _, arg := range args {
		if arg.Name != "" {
			return nil, errors.New("sql: driver does not support the use of Named Parameters")
		}
		values = append(values, arg.Value)
	}
	return values, nil
}
