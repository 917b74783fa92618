package probe

import (
	"testing"
)

func TestWithAddress(t *testing.T) {
	for _, c := range [][3]string{
		{"http://{address}:80/x", "10.0.0.1", "http://10.0.0.1:80/x"},
		{"http://{address}/?h={address}", "fd00::1", "http://[fd00::1]/?h=fd00::1"},
		{"http://u:p@{address}", "fe80::1%eth0", "http://u:p@[fe80::1%25eth0]"},
		{"{address}:5432", "fd00::1", "[fd00::1]:5432"},
		{"[{address}]:5432", "fd00::1", "[fd00::1]:5432"},
		{"ping {address}", "fd00::1", "ping fd00::1"},
		{"{address}:1", "", "127.0.0.1:1"},
	} {
		if got := withAddress(c[0], c[1]); got != c[2] {
			t.Errorf("%q with %q: got %q, want %q", c[0], c[1], got, c[2])
		}
	}
}
