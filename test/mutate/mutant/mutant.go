// Package mutant is the switch that the mutate command compiles into the code
// under test. No file in the tree calls it.
package mutant

import (
	"fmt"
	"os"
	"sync"
)

const (
	// ChosenVariable names the environment variable that holds the id of the one mutant that is on.
	ChosenVariable = "COPPICE_MUTANT"
	// RecordVariable names the one that holds a file, which gets the id of each
	// mutant that would have changed a condition's value.
	RecordVariable = "COPPICE_MUTANTS_REACHED"
)

var (
	chosen, record = os.Getenv(ChosenVariable), os.Getenv(RecordVariable)
	recorded       sync.Map
)

// Force returns a condition's value, or the forced one if the mutant is on.
func Force(id string, forced, value bool) bool {
	if value != forced && record != "" {
		note(id)
	}
	if id == chosen {
		return forced
	}
	return value
}

// note writes at once, because a test binary has no hook at its exit.
func note(id string) {
	if _, known := recorded.Load(id); known {
		return
	}
	recorded.Store(id, true)
	file, err := os.OpenFile(record, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		panic(err)
	}
	defer file.Close()
	if _, err := fmt.Fprintln(file, id); err != nil {
		panic(err)
	}
}
