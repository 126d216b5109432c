package adapter_test

import (
	"reflect"
	"testing"

	"github.com/nestpool/nestpool/internal/adapter"
)

func TestSplitTakesTheReserveOutOfTheTotal(t *testing.T) {
	for _, want := range []struct {
		total, primary int
		reserved       []int
	}{
		{1, 1, []int{}},
		{2, 1, []int{1}},
		{7, 6, []int{1}},
		{8, 6, []int{1, 1}},
		{100, 98, []int{1, 1}},
	} {
		// DeepEqual tells an empty reserve from a nil one.
		primary, reserved := adapter.Split(want.total)
		if primary != want.primary || !reflect.DeepEqual(reserved, want.reserved) {
			t.Errorf("Split(%d) = %d, %#v; want %d, %#v", want.total, primary, reserved, want.primary, want.reserved)
		}
	}
}
