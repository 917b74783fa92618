package sample

import "testing"

func TestSample(t *testing.T) {
	wait(1)
	if !tested(true, false, false) || tested(false, false, false) || tested(true, true, false) || tested(true, false, true) {
		t.Error("tested is wrong")
	}
	if halfTested(1) != "odd" || halfTested(2) != "even" {
		t.Error("halfTested is wrong")
	}
}
