package cgroup

import (
	"slices"
	"testing"
)

func TestCandidates(t *testing.T) {
	const mounts = `30 25 0:26 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu
31 25 0:27 / /sys/fs/cgroup/unified rw shared:5 - cgroup2 cgroup2 rw
32 25 0:27 /box /mnt/my\040groups rw - cgroup2 none rw
`
	for membership, want := range map[string][]Group{
		"1:cpu:/\n":             nil,
		"1:cpu:/x\n0::/\n":      {"/sys/fs/cgroup/unified"},
		"0::/box/app\n":         {"/sys/fs/cgroup/unified/box/app", "/mnt/my groups/app"},
		"0::/boxes\n":           {"/sys/fs/cgroup/unified/boxes"},
		"0::/../another/view\n": nil,
	} {
		if got := candidates(membership, mounts); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", membership, got, want)
		}
	}
}
