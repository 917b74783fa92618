package runner

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/driver/vip"
	"coppice/internal/run/gate"
	"coppice/internal/sys/reserve"
)

// These tell a gate which address to hold, and Sweep which one it held.
const (
	addressVariable   = "COPPICE_ADDRESS"
	interfaceVariable = "COPPICE_INTERFACE"
)

// holderThreads covers an address's one processor, and its calls that block at one time.
const holderThreads = 5

func addressVariables(spec *apptree.Process) []string {
	return []string{addressVariable + "=" + spec.Address.String(), interfaceVariable + "=" + spec.Interface}
}

// Reexec must be the first call in every main and TestMain. In a process that a
// runner has forked it never returns.
func Reexec() {
	// The gate of a command has done its exec before main begins.
	if !gate.Staying() {
		return
	}
	prefix, err := netip.ParsePrefix(os.Getenv(addressVariable))
	if err == nil {
		err = vip.Hold(prefix, os.Getenv(interfaceVariable), func() {
			// A task limit would else end the holder, and take the address from a healthy host.
			reserve.Threads(holderThreads)
			gate.Ready()
		})
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func removeAddress(h job.Handle) error {
	if !h.Address.IsValid() {
		return nil
	}
	return vip.Remove(h.Address)
}

// awaitAddress stands in for the word of a gate whose monitor has died.
func (t *task) awaitAddress(ctx context.Context) bool {
	return repeat(ctx, 5*time.Millisecond, func() bool {
		present, _ := net.InterfaceAddrs() // asked again if it fails
		return slices.ContainsFunc(present, func(addr net.Addr) bool {
			prefix, err := netip.ParsePrefix(addr.String())
			return err == nil && prefix.Addr() == t.handle.Address.Addr()
		})
	})
}
