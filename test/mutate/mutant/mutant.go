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
	chosen   = os.Getenv(ChosenVariable)
	record   = openRecord()
	recorded sync.Map
)

// openRecord runs at the start, because a test may later use up the descriptors.
func openRecord() *os.File {
	path := os.Getenv(RecordVariable)
	if path == "" {
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		panic(err)
	}
	return file
}

// Force returns a condition's value, or the forced one if the mutant is on.
func Force(id string, forced, value bool) bool {
	if value != forced && record != nil {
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
	if _, err := fmt.Fprintln(record, id); err != nil {
		panic(err)
	}
}
