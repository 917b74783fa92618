// Package sick tests that Coppice keeps its promises on a host in trouble: one
// that has run out of tasks or descriptors, whose exec hangs, whose name server
// is silent, or whose interface has lost its carrier. It runs the real binaries
// on test hosts, and packages nshost and nscluster have the ways to make one sick.
package sick

import (
	"testing"

	"coppice/internal/testing/testcluster"
)

func TestMain(m *testing.M) { testcluster.Main(m, 8) }
