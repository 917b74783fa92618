package shortage

import (
	"fmt"
	"syscall"
	"testing"
)

func TestAHealthyProcessLacksNothing(t *testing.T) {
	if lack := WhyNoDescriptors() + WhyNoTasks(); lack != "" {
		t.Error(lack)
	}
}

func TestCrashesForWantOfSomethingAreRecognised(t *testing.T) {
	for text, want := range map[string]bool{
		"runtime: failed to create new OS thread (have 2 already; errno=11)":   true,
		"runtime/cgo: pthread_create failed: Resource temporarily unavailable": true,
		"open x: too many open files in system":                                true,
		"fatal error: runtime: cannot allocate memory":                         true,
		"store x: damaged": false,
	} {
		if Mentioned(text) != want {
			t.Errorf("%q: want %t", text, want)
		}
	}
}

func TestAProgramsOwnLeakIsNoShortage(t *testing.T) {
	for output, want := range map[string]Lack{
		"sh: 1: Cannot fork":                      Tasks,
		"runtime: failed to create new OS thread": Tasks,
		"accept: Too many open files in system":   Descriptors,
		"accept: Too many open files":             "",
		"fatal error: out of memory":              "",
	} {
		if got := InOutput(output); got != want {
			t.Errorf("%q: got %q, want %q", output, got, want)
		}
	}
}

func TestAnErrorAndItsTextNameTheSameLack(t *testing.T) {
	for errno, want := range map[syscall.Errno]Lack{
		syscall.ENFILE: Descriptors, syscall.ENOBUFS: Memory, syscall.EAGAIN: Tasks, syscall.EADDRNOTAVAIL: Ports, syscall.ENOENT: "",
	} {
		if err := fmt.Errorf("start: %w", errno); Behind(err) != want || Quoted(err.Error()) != want {
			t.Errorf("%v: got %q and %q, want %q", err, Behind(err), Quoted(err.Error()), want)
		}
	}
}
