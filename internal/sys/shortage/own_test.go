package shortage

import "testing"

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
