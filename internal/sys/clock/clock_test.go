package clock

import (
	"fmt"
	"os"
	"testing"
)

func TestNowIsTheKernelsUptime(t *testing.T) {
	before := Now()
	text, err := os.ReadFile("/proc/uptime")
	after := Now()
	if err != nil {
		t.Fatal(err)
	}
	var uptime float64
	if _, err := fmt.Sscan(string(text), &uptime); err != nil {
		t.Fatal(err)
	}
	if uptime < before.Seconds()-0.02 || uptime > after.Seconds()+0.02 {
		t.Fatalf("uptime %.2f is not between %v and %v", uptime, before, after)
	}
}
