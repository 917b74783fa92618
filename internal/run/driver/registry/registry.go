// Package registry lists the kinds of process that Coppice can run.
//
// It is the only package that imports a kind's own. The monitor gives the list to its
// runner, and the guard to its killer.
package registry

import (
	"coppice/internal/run/driver"
	"coppice/internal/run/driver/address"
	"coppice/internal/run/driver/command"
	"coppice/internal/run/driver/ocf"
	"coppice/internal/run/driver/unit"
)

// Kinds is every kind. They add to the search for leftovers in this order. Commands
// come last, because they own each handle that no other kind does.
var Kinds = driver.Kinds{
	ocf.Kind,
	unit.Kind,
	address.Kind,
	command.Kind,
}
