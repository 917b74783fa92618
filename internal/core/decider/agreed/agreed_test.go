package agreed_test

import (
	"fmt"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/wire"
	"coppice/internal/testing/testdecider"
)

func TestFileCountsOnlyUntilTheClusterIsJoined(t *testing.T) {
	c := testdecider.Unfounded(t).Cluster
	testdecider.Want(t, "others by the file", fmt.Sprint(c.Others()), "[h1 h3]")
	testdecider.Want(t, "another file is outdated", c.IsOutdated("other"), false)

	p := testdecider.Founded(t)
	p.Redefine(`"1s"`, `"2s"`)
	testdecider.Want(t, "lease", p.Cluster.Timing(), 2*testdecider.Lease)
	testdecider.Want(t, "its own file is outdated", p.Cluster.IsOutdated(p.Cluster.Local().FileDigest), true)
}

func TestDeciderThatIsAboutToJoinIsKnownButNotCounted(t *testing.T) {
	p := testdecider.Founded(t)
	testdecider.Want(t, "known before", p.Cluster.Knows(wire.DeciderOn("h4")), false)
	p.Define(`"h2", "h3"]`, `"h2", "h4"]`)
	testdecider.Want(t, "known", p.Cluster.Knows(wire.DeciderOn("h4")), true)
	testdecider.WantText(t, "its endpoint", p.Cluster.Endpoints()["h4"], "h4:")
	testdecider.Want(t, "it and one member are a majority", p.Cluster.Majority(func(name apptree.HostName) bool { return name >= "h3" }), false)
	testdecider.Want(t, "two members are", p.Cluster.Majority(func(name apptree.HostName) bool { return name <= "h2" }), true)
}

func TestRelistNamesWhoHasLeftOnce(t *testing.T) {
	c := testdecider.Founded(t).Cluster
	c.Adopt(c.ID(), testdecider.Founded(t, `"h2", "h3"]`, `"h2", "h5"]`, "h4", "h5").Cluster.Planner())
	testdecider.Want(t, "gone", fmt.Sprint(c.Relist()), "[h3] [h4]")
	testdecider.Want(t, "gone again", fmt.Sprint(c.Relist()), "[] []")
	testdecider.Want(t, "known", c.Knows(wire.MonitorOn("h4")), false)
}
