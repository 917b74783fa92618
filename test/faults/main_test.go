// Package faults tests the real binaries against torn stores, full and hanging
// disks, and steps of the wall clock. Disks are small file systems that only one
// test host sees, and the clock is faked, never set.
package faults

import (
	"testing"

	"coppice/internal/testing/testcluster"
)

func TestMain(m *testing.M) { testcluster.Main(m, 6) }
