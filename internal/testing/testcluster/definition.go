package testcluster

import (
	"fmt"
	"strings"
)

// RoomyLease is a setting for a test that has something to get done within a part
// of a lease, such as starting a daemon again. It leaves a slow machine the time.
const RoomyLease = `lease = "6s"`

// Head begins a definition with the hosts h1 to hN, and deciders like "h1 h2 h3".
// Each setting is a line for [cluster], or for [host] if it begins like "h1.".
func Head(n int, deciders string, settings ...string) string {
	clusterTable := fmt.Sprintf("[cluster]\ndeciders = [\"%s\"]\n", strings.ReplaceAll(deciders, " ", `", "`))
	hostTable := "[host]\n"
	for i := 1; i <= n; i++ {
		hostTable += fmt.Sprintf("h%d.address = \"192.0.2.%d\"\n", i, i)
	}
	for _, setting := range settings {
		if setting[2] == '.' {
			hostTable += setting + "\n"
		} else {
			clusterTable += setting + "\n"
		}
	}
	return clusterTable + hostTable
}
