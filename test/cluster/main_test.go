// Package cluster tests Coppice across hosts: the real binaries in network, pid
// and mount namespaces, judged by the trace that the applications write.
//
// A few cases are cut short to keep the suite quick. This runs them at full length:
//
//	go test ./test/cluster -run 'LosingTheQuorum|CrashLoops|BackOff' -full -timeout 15m
package cluster

import (
	"flag"
	"fmt"
	"os"
	"syscall"
	"testing"

	"coppice/internal/testing/testcluster"
)

var full = flag.Bool("full", false, "run the cases that take minutes at their full length")

// atLength picks by the flag -full.
func atLength[T any](short, long T) T {
	if *full {
		return long
	}
	return short
}

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == strangerProgram {
		if err := stranger(os.Args[2:]); err != nil {
			fmt.Fprintln(os.Stderr, err)
			syscall.Exit(1)
		}
		syscall.Exit(0) // os.Exit would pause for a second under the race detector.
	}
	testcluster.Main(m, 8)
}
